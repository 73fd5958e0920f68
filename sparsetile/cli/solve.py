"""`sparsetile solve`: its flags. The work is in `solution.py`."""

import argparse
import functools
import importlib

from sparsetile.cli import flags

SUMMARY = "Solve A x = b to a tolerance, by Jacobi iteration or a Krylov method."
EXAMPLE = """
sparsetile solve cage11.mat --out x.mtx
sparsetile solve A.mtx --rhs b.txt --tol 1e-6 --omega 0.8
sparsetile solve bcsstk18.mtx --method auto --plot residuals.png
"""

_METHODS = "jacobi", "gauss-seidel", "chebyshev", "cg", "bicgstab", "gmres", "auto"
_PRECONDITIONERS = "none", "jacobi", "polynomial", "ilu"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="FILE", help="a matrix file, or a SuiteSparse name")
    flags.add_format_flag(parser)
    add("--rhs", metavar="PATH", help="a file with b (default: the matrix file's, or ones)")
    add(
        "--rhs-columns",
        type=flags.column_range,
        metavar="K",
        help="solve for these columns of b only, such as 1, 1-8 or all",
    )
    add("--x0", metavar="PATH", help="the first guess (default: zeros)")
    flags.add_out_flag(parser, "write x as .mtx, .npy or text, unless it diverged")
    add(
        "--tol",
        type=flags.positive,
        default=flags.TOLERANCE,
        help="of |b - A x| / |b| (default: 1e-8)",
    )
    add(
        "--max-iterations",
        type=functools.partial(flags.count, least=0),
        default=10_000,
        metavar="N",
        help="of each method (default: 10000)",
    )
    add(
        "--method",
        choices=_METHODS,
        default="jacobi",
        metavar="M",
        help=f"{', '.join(_METHODS)}; auto tries those that suit the matrix (default: jacobi)",
    )
    add(
        "--preconditioner",
        choices=_PRECONDITIONERS,
        metavar="P",
        help=f"for cg, bicgstab and gmres: {', '.join(_PRECONDITIONERS)} (default: polynomial)",
    )
    add(
        "--omega",
        type=lambda text: text if text == "auto" else flags.positive(text),
        metavar="W",
        help="the factor on each correction of jacobi and gauss-seidel, or auto (default: 1)",
    )
    add("--plot", metavar="PATH", help="draw the residuals, as .png, .svg or .pdf")
    add("--mpi", action="store_true", help="share the rows between the processes of mpiexec")
    flags.add_tiling_flags(parser)


def run(args: argparse.Namespace) -> int:
    module = "solve_mpi" if args.mpi else "solution"  # imported late, to keep --help quick
    return importlib.import_module(f"sparsetile.cli.{module}").run(args)
