"""`demo`: the paper's estimator beside the posterior, on the same data."""

import sys
from argparse import Namespace

from mmlr_bayes import datasets
from mmlr_bayes._helpers.atomic import replacing
from mmlr_bayes._helpers.display import number
from mmlr_bayes.cli.streams import PICTURES
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.errors import InputError, listing, printable
from mmlr_bayes.model import Model
from mmlr_bayes.results.comparison import compare


def run(options: Namespace, voice: Flags) -> None:
    """Fit the paper's rows and 600 simulated ones, and save the larger comparison's figure."""
    if options.out.suffix.lower() not in PICTURES:
        raise InputError(f"--out must end in one of {listing(PICTURES)}.")
    env = datasets.paper_environment()
    truth = datasets.paper_truth()
    cases = {
        "The paper's 15 rows": datasets.load_paper(),
        "600 rows simulated from the paper's design": datasets.simulate_paper(600, seed=1),
    }
    print("The true sigma is 1. The first run compiles the model, which takes about half a minute.")
    with replacing(options.out) as figure:
        for title, data in cases.items():
            print(f"\n== {title} ==\n", flush=True)
            model = Model("y ~ x1 + x2", data, env)
            gls = model.fit_gls()
            post = model.fit(draws=options.draws, seed=1, progressbar=sys.stderr.isatty())
            comparison = compare(gls, post, truth=truth)
            sigma = post.summary().loc["sigma"]
            split = post.variance_split()
            text = (
                f"{comparison}\n\n"
                f"The paper's estimator reports σ̂ = {gls.sigma:.1f}. The posterior puts σ at "
                f"{post.sigma:.2f} ({sigma['lower']:.2f} to {sigma['upper']:.2f}),\nand splits "
                f"what the paper's σ̂² = {gls.sigma**2:.0f} estimates like this:\n\n"
                f"{split.rename_axis(None).to_string(float_format=number)}"
            )
            print(printable(text))
            if len(data) < 100:
                print(
                    "\nFifteen rows cannot pin down ten parameters, by any method. More rows can."
                )
        comparison.plot().savefig(figure, dpi=120)
    print(f"\nSaved the 600-row comparison to {options.out}.")
