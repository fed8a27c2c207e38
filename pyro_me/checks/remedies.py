"""What to do about each kind of fault: as an option of `me.fit`, or in a model of one's own."""

from pyro_me import likelihoods, priors
from pyro_me.networks.basis import Basis
from pyro_me.regression.state import State

_UNDERSTATED = "An error in x that is larger or wilder than stated can do this too."
_UNLEARNED = (
    "The noise may also be even: what the network has not learned of the curve looks the same, and "
    "more rows would then help."
)
_OWN = "write the model yourself, for me.train."

OWN_MODEL = {
    "more": "Give it a law with a learned spread, such as dist.NegativeBinomial for dist.Poisson.",
    "less": "Check the error given to me.true_value, and any fixed scale in the model.",
    "noise": "Let its scale depend on <x>, or transform the response.",
    "skewed": "Transform the response, or give it a skewed law.",
    "heavy": "Give it a law with heavy tails, such as dist.StudentT.",
    "light": "Look for a missing covariate, or for limits on the response.",
    "shape": "Give it another law, such as dist.ZeroInflatedPoisson for too many zeros.",
    "outliers": "If the values are real, give it a law with heavy tails, such as dist.StudentT.",
    "bend": "Add a term in <x>, or use me.networks.GaussianProcess for the curve.",
    "product": "Add the product of <x> and <z>.",
    "bars": "Check the size of the error given to me.true_value, and whether the readings have a "
    "bias.",
    "law": "Learn the law of x, as with prior=me.priors.AdaptiveMixture().",
    "repeated": "Put the true values in a plate of subjects, and index them, as in x[..., person].",
    "prior": "Report the priors with the answer and try others, or simplify the model.",
}


def _of_counts(state: State) -> dict[str, str]:
    model, mend = state.model, _OWN
    if isinstance(model.likelihood, likelihoods.Poisson):
        mend = 'use likelihood="negative_binomial".'
    elif isinstance(model.likelihood, likelihoods.Binomial) and not state.training_data()[0].units:
        mend = "give each row a random intercept of its own, with groups=range(len(y))."
    return {
        "more": f"To allow for it, {mend}",
        "outliers": f"If the values are real, {mend}",
        "shape": f"Look for too many zeros or a missing covariate, or {mend}",
        "noise": f"Look for too many zeros or a missing covariate, or {mend}",
    }


def _of_times(state: State) -> dict[str, str]:
    split = "fit early and late follow-up apart, splitting it with entry= and event=."
    if isinstance(state.model.likelihood, likelihoods.Weibull):
        flexible = 'Use likelihood="proportional_hazards", whose baseline is flexible.'
        return {"shape": flexible, "noise": f"{flexible} If this remains, {split}"}
    shape = "Give it more freedom, with likelihood=me.likelihoods.ProportionalHazards(df=...)."
    return {"shape": shape, "noise": f"To see how, {split}"}


def _of_ordered(state: State) -> dict[str, str]:
    remedy = 'The odds may not be proportional: likelihood="categorical" gives each level its own.'
    found = dict.fromkeys(("more", "less", "noise", "shape"), remedy)
    return found | {"outliers": 'If the values are real, use likelihood="categorical".'}


def _of_positives(state: State) -> dict[str, str]:
    remedy = 'Fit np.log(y) with likelihood="{}", whose effects are ratios of medians.'
    found = dict.fromkeys(("skewed", "light"), remedy.format("normal"))
    found |= dict.fromkeys(("heavy", "outliers"), remedy.format("student_t"))
    return found | {"noise": remedy.format("heteroscedastic")}


def _of_reals(state: State) -> dict[str, str]:
    likelihood, known = state.model.likelihood, state.model.known
    held = " and leave sigma out" * (getattr(likelihood, "held", None) is not None)
    found = {
        "more": "Leave sigma out to learn the further scatter, or check the error bars.",
        "outliers": 'If the values are real, use likelihood="student_t".',
        "heavy": 'Use likelihood="student_t".',
        "light": "Look for a missing covariate, or for limits that y cannot pass.",
        "skewed": "Transform y, as with np.log(y), or pass censored= if it piles up at a limit.",
        "noise": "First see whether the error in x grows with x, which does this too, and which "
        f'me.errors.LogNormal allows. If not, use likelihood="heteroscedastic"{held}, or transform '
        "y.",
    }
    if "y_sd" in known:
        found["skewed"] += " If y_sd was worked out from y, work it out from the fitted value."
    if isinstance(likelihood, likelihoods.Heteroscedastic):
        found["noise"] = "Transform y, or give each row's noise as y_sd."
    if isinstance(likelihood, likelihoods.StudentT):
        found["outliers"] = "If the values are real, use likelihood=me.likelihoods.StudentT(df=1)."
        found["heavy"] = found["light"] = "Use likelihood=me.likelihoods.StudentT(df=None)."
    if state.solution.target.unknowns.networks:
        found["noise"] += f" {_UNLEARNED}"
    return found


def _of_covariates(state: State) -> dict[str, str]:
    model = state.model
    added = "z=dict(z, square=z['<z>'] ** 2)"
    added = added if state.schema.z_named else "z=np.column_stack([z, column**2])"
    square = f"Add its square to z, as in {added}."
    varies = model.is_line or isinstance(model.network, Basis)
    law = "Leave prior out, to learn the law of x; and check the size and the law of the error."
    if isinstance(model.prior, priors.AdaptiveMixture | priors.GivenErrorSize):
        law = 'Check the size and the law of the error, or try prior="spline".'
    if isinstance(model.prior, priors.LowRankMixture):
        law = "Transform such columns to a more even shape, as by a root, with their errors."
    found = {
        "bend": f'Use function="gaussian_process", or a me.Parametric that bends. {_UNDERSTATED}',
        "square": square,
        "by": "Pass by='<z>'." if varies else "Pass z_inside=True, so that the function takes z.",
        "product": 'Use function="gaussian_process", or a me.Parametric with their product.',
        "law": law,
        "law's bend": law if isinstance(model.prior, priors.Fixed) else square,
        "law's spread": "Transform <x> so that its spread is even, or fit the levels of <z> apart.",
    }
    if state.formula is None:
        return found
    found |= {
        "bend": f"Give <x> a curve, with s(...). {_UNDERSTATED}",
        "square": "Give it a curve, as in s(<z>).",
        "by": "Add the term <x>:<z> to the formula, or by=<z> to a curve in <x>.",
        "product": "Add the term <x>:<z> to the formula, or a surface in the two.",
    }
    return found | {"law's bend": law if isinstance(model.prior, priors.Fixed) else found["square"]}


def of_fit(state: State) -> dict[str, str]:
    """By the kind of fault."""
    model, law = state.model, state.training_data()[1]
    stated = "error and y_sd are" if "y_sd" in model.known else "error is"
    found = {
        "less": f"Check that {stated} not overstated, and see fit.sensitivity([0.5, 0.75, 1]).",
        "bars": "Check their size, and see fit.sensitivity().",
        "repeated": "Pass a label for each subject as subjects=.",
        "prior": "Report it as poorly determined. More rows or a smaller error would help.",
    }
    if law.exact is not None and not law.used():
        found["bars"] += (
            " If the exact rows are a validation study, the other readings may have a bias: use "
            "w, error = me.errors.from_validation(w, reference)."
        )
    kinds = {"count": _of_counts, "time": _of_times, "ordinal": _of_ordered}
    of_kind = (kinds | {"positive": _of_positives}).get(model.likelihood.response, _of_reals)
    # A likelihood of the user's own may call its response one kind, and give the law of another.
    return OWN_MODEL | found | _of_covariates(state) | of_kind(state)
