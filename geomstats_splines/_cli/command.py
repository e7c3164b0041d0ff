"""The ``geomstats-splines`` command.

Everything heavy is imported once the arguments are parsed, so ``--help`` answers at once.
"""

from argparse import Namespace
from collections.abc import Sequence

from geomstats_splines._cli.messages import tell, tidy_streams
from geomstats_splines._cli.parsing import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments. By default those of the process.

    Returns
    -------
    status : int
        0 on success, 1 if the files or the fit fail, 2 for wrong arguments, and 130 if
        interrupted.
    """
    try:
        args = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with tidy_streams():
            _run(args)
    except OSError as error:
        named = error.filename and error.strerror
        tell("error", f"{error.filename}: {error.strerror}" if named else error)
    except (ValueError, ImportError) as error:
        tell("error", error)
    except MemoryError:
        tell("error", "out of memory; use fewer frames or landmarks")
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    else:
        return 0
    return 1


def _run(args: Namespace) -> None:
    from geomstats_splines._cli import fitting, reading, reporting, writing

    writing.check_paths(args)
    individuals = reading.read(args)
    plan = reading.settle(args, individuals)
    writing.check_frames(args, individuals)
    fits = fitting.fit_each(plan, individuals)
    reporting.report(plan, fits)
    writing.write(args, fits)
