"""Run the paper's examples, print their tables as Markdown, and draw their figures."""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from . import bivariate, figures, mph_star, univariate
from .deaths import WHERE, read_deaths
from .report import Report

__all__ = ["EXAMPLES", "main"]

EXAMPLES: dict[str, Callable[..., Report]] = {
    "gompertz": univariate.gompertz,
    "gev": univariate.gev,
    "simulation": mph_star.simulation,
    "marshall-olkin": mph_star.marshall_olkin,
    "mardia": bivariate.mardia,
    "gumbel": mph_star.gumbel,
    "danish": bivariate.danish,
    "weibull": bivariate.weibull,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m tutorials.paper", description=__doc__)
    add = parser.add_argument
    add("--deaths", type=Path, metavar="PATH", help="a table with the columns age and deaths")
    add("--quick", action="store_true", help="use small samples and short fits")
    add("--only", nargs="+", choices=EXAMPLES, metavar="NAME", help=f"of {', '.join(EXAMPLES)}")
    add(
        "--output",
        type=Path,
        default=Path("build/paper"),
        metavar="FOLDER",
        help="for the figures (default: %(default)s)",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> dict[str, Report]:
    """Run the command, and return the reports by name."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    examples = {name: EXAMPLES[name] for name in arguments.only or EXAMPLES}
    if "gompertz" in examples and arguments.deaths is None:
        del examples["gompertz"]
        print(f"Skipping the mortality example, which needs a table of deaths. {WHERE}\n")
    elif "gompertz" in examples:
        try:
            deaths = read_deaths(arguments.deaths)
        except (OSError, ValueError) as error:
            parser.error(f"--deaths {arguments.deaths}: {getattr(error, 'strerror', error)}")
        examples["gompertz"] = functools.partial(univariate.gompertz, deaths=deaths)
    if not examples:
        return {}
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output {arguments.output}: {error.strerror}; name a writable folder")

    if arguments.quick:
        print("With --quick the samples are small and the fits are cut short.\n")
    start, reports = time.process_time(), {}
    for name, example in examples.items():
        reports[name] = report = example(arguments.quick)
        print(report.markdown(), flush=True)
        figures.save(report.draw(), arguments.output / f"{name}.png")
    fitting = sum(report.seconds for report in reports.values())
    print(
        f"{time.process_time() - start:.0f} s of processor time, {fitting:.0f} s of it in fits. "
        f"The figures are in {arguments.output}."
    )
    return reports


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
