"""The AUC of the paper's Framingham model, against linear logistic regression on the same splits.

    python -m benchmarks.framingham

Splits already in the results are skipped, so it can be stopped and started again.
"""

from collections.abc import Sequence

import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown

FIRST_SEED = 45000
OUTCOME, NOISY = "TenYearCHD", ["log_sbp", "log_chol"]


def measure(size: str, seed: int) -> dict[str, float]:
    """Both AUCs on a stratified fifth of the complete rows."""
    table = me.datasets.framingham().dropna().drop(columns=["sysBP", "totChol"])
    exact = [name for name in table if name not in (OUTCOME, *NOISY)]
    train, test = train_test_split(table, test_size=0.2, stratify=table[OUTCOME], random_state=seed)
    fit = me.fit(
        train[NOISY],
        train[OUTCOME],
        error=me.errors.MultivariateNormal(me.datasets.FRAMINGHAM_ERROR_COVARIANCE),
        z=train[exact],
        likelihood="bernoulli",
        prior="nice",
        steps=10 if size == "toy" else None,
        seed=seed,
        progress=False,
    )
    linear = make_pipeline(StandardScaler(), LogisticRegression())
    linear.fit(train[NOISY + exact], train[OUTCOME])
    risks = {
        "pyro_me": fit.predict(test[NOISY], z=test[exact]),
        "linear": linear.predict_proba(test[NOISY + exact])[:, 1],
    }
    return {name: roc_auc_score(test[OUTCOME], risk) for name, risk in risks.items()}


def report(results: pd.DataFrame) -> list[str]:
    ours, linear = results["pyro_me"], results["linear"]
    aucs = {
        "`me.fit`": ours,
        "Linear logistic regression on the same columns": linear,
        "Their difference": ours - linear,
    }
    lines = [[label, f"{auc.mean():.4f} ({auc.sem():.4f})"] for label, auc in aucs.items()]
    return [
        f"The mean AUC (standard error) over {len(results)} stratified 80/20 splits.",
        markdown(["Method", "AUC"], lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--splits", type=ledger.count, default=20)
    parser.add_argument("--size", choices=["full", "toy"], default="full")
    options = parser.parse_args(arguments)
    runs = [{"size": options.size, "seed": FIRST_SEED + split} for split in range(options.splits)]
    book = ledger.Ledger("framingham", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
