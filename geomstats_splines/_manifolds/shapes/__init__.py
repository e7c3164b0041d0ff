"""Old names, until their users import the new ones."""
