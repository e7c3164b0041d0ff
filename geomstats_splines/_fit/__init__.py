"""One fit, from the user's input to its bands. Start with `solver`, then `loop`."""
