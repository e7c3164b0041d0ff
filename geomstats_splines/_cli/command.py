"""The steps of one run of the command, and its exit status.

Everything heavy is imported once the arguments are parsed, so ``--help`` answers at once.
"""

from argparse import Namespace
from collections.abc import Sequence

from geomstats_splines._cli.messages import tell, tidy_streams
from geomstats_splines._cli.parsing import parse

_SUCCESS = 0
_FAILURE = 1
_INTERRUPTED = 130
"""By the convention of shells, 128 plus the number of the signal SIGINT."""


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
        return int(stop.code or _SUCCESS)
    try:
        with tidy_streams():
            _run(args)
    except OSError as error:
        if error.filename and error.strerror:
            tell("error", f"{error.filename}: {error.strerror}")
        else:
            tell("error", error)
    except (ValueError, ImportError) as error:
        tell("error", error)
    except MemoryError:
        tell("error", "out of memory; use fewer frames or landmarks")
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return _INTERRUPTED
    else:
        return _SUCCESS
    return _FAILURE


def _run(args: Namespace) -> None:
    from geomstats_splines._cli import fitting, reporting, writing
    from geomstats_splines._cli.plan import make_plan, read

    writing.check_paths(args)
    individuals = read(args)
    plan = make_plan(args, individuals)
    writing.check_format(args, individuals)
    fits = fitting.fit_each(plan, individuals)
    reporting.report(plan, fits)
    writing.write(args, fits)
