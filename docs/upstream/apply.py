"""Make our commits in a git checkout of geomstats. It needs git and ruff.

Each folder of commits/ holds a message, and files at their paths in geomstats. A file that
geomstats already has is merged into its own. The function of the same name in edits.py, if
there is one, makes the other changes.
"""

import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

import edits
from editing import Mismatch, Source

COMMITS = sorted((Path(__file__).resolve().parent / "commits").iterdir())


class Commit:
    """The files that one commit adds or changes, by their paths in the checkout."""

    def __init__(self, checkout, folder):
        self.checkout, self.folder = checkout, folder
        self.files = {}
        # A copy of the wheel has no tests but ours.
        self.has_their_tests = (checkout / edits.TESTS / "data/pre_shape.py").exists()

    def change(self, path):
        return self.files.setdefault(path, Source(self.checkout / path))

    def build(self):
        for file in sorted(self.folder.rglob("*.py")):
            path = file.relative_to(self.folder).as_posix()
            if (self.checkout / path).exists():
                self.change(path).merge(Source(file))
            else:
                self.files[path] = Source(file)
        _, name = self.folder.name.split("_", 1)
        if hasattr(edits, name):
            getattr(edits, name)(self)

    def make(self):
        # In geomstats 2.8.0, gs.transpose reverses the batch axes too.
        matrices = Source(self.checkout / "geomstats/geometry/matrices.py")
        is_release = "def transpose(" in matrices["Matrices"]
        for path, source in self.files.items():
            text = source.text
            if is_release and path != "geomstats/geometry/matrices.py":
                text = text.replace("gs.transpose(", "Matrices.transpose(")
            (self.checkout / path).parent.mkdir(parents=True, exist_ok=True)
            (self.checkout / path).write_text(text, "utf-8", newline="\n")
        ruff = sys.executable, "-m", "ruff"
        run(self.checkout, *ruff, "check", "-nq", "--select=I,F401", "--fix", *self.files)
        run(self.checkout, *ruff, "format", "-nq", *self.files)
        run(self.checkout, "git", "add", *self.files)
        message = self.folder / "message.txt"
        run(self.checkout, "git", "commit", "--quiet", "--file", message)


def run(folder, *command):
    done = subprocess.run(
        command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True
    )
    return done.stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a git work tree of geomstats")
    checkout = parser.parse_args().checkout.resolve()
    if not ((checkout / ".git").exists() and (checkout / "geomstats/geometry").is_dir()):
        parser.error(f"{checkout} is not the top folder of a git checkout of geomstats")
    if (checkout / "geomstats/numerics/shape_transport.py").exists():
        parser.error(f"{checkout} has these commits already")
    if importlib.util.find_spec("ruff") is None:
        parser.error("ruff is needed to format the files: pip install ruff")
    try:
        run(checkout, "git", "var", "GIT_AUTHOR_IDENT")
        # A partial clone may lack some files, which does no harm.
        if run(checkout, "git", "diff", "--cached", "--name-only") or run(
            checkout, "git", "diff", "--name-only", "--diff-filter=d"
        ):
            parser.error(f"{checkout} has uncommitted changes: commit or stash them")
        for folder in COMMITS:
            commit = Commit(checkout, folder)
            commit.build()
            commit.make()
            print(run(checkout, "git", "show", "--no-patch", "--format=%h %s"), end="")
    except (Mismatch, FileNotFoundError) as error:
        sys.exit(f"{error}. geomstats has changed there: adapt edits.py.")
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error.stdout}{error}")


if __name__ == "__main__":
    main()
