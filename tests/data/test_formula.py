import pytest

from pyro_me.data.formula import Noisy, Smooth, parse


def test_operators_expand_and_a_noisy_variable_is_one_true_value():
    formula = parse(
        "log(y) ~ (me(w, sd=1e-1) + a + b)**2 - a:b + I(w**2) + s(me(sbp1, sbp2), by=sex)"
        " + offset(np.log(t)) + (1 | clinic)"
    )
    assert formula.response == ("log", "y") and formula.group == "clinic"
    assert formula.noisy == (Noisy("w", ("w",), 0.1), Noisy("sbp", ("sbp1", "sbp2")))
    assert formula.smooths == (Smooth(("sbp",), "sex"),)
    labels = ["s(sbp, by=sex)", "w", "a", "b", "I(w**2)", "sex", "w:a", "w:b", "offset(log(t))"]
    assert list(formula.terms()) == labels
    assert set(formula.exact) == {"a", "b", "sex", "t"}


@pytest.mark.parametrize("name", ["blood pressure", "s", "e", "class", "1st", "a'b", "a + b", "é"])
def test_a_name_in_backticks_stays_text(name):
    formula = parse(f"y ~ s(me(`{name}`, sd=`{name} sd`)) + `{name}2` + (1 | `{name}3`)")
    assert formula.noisy == (Noisy(name, (name,), f"{name} sd"),)
    assert formula.exact == (f"{name}2",) and formula.group == f"{name}3"


def test_replicates_are_named_by_what_they_share():
    terms = "me(log(a1), log(a2)) + me(left, right) + me(p, q, name='size') + me(x.a1, x.a2)"
    formula = parse(f"y ~ {terms}")
    assert [each.name for each in formula.noisy] == ["log(a)", "mean of left, right", "size", "x.a"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("me(w, sd=1) + bs(age)", r"term bs\(age\): there is no function bs. A curve is s"),
        ("me(w, sd=1) + I(age^2)", r"term I\(age \^ 2\): write a power with \*\*"),
        ("me(w, sd=1) + age**2", r"write I\(age\*\*2\)"),
        ("me(w, sd=1) + I(age > 50)", "not arithmetic on columns"),
        ("me(w, sd=1) + I(me(w, sd=2)**2)", "w has another sd"),
        ("me(w, sdx=1)", "no option 'sdx'"),
        ("me(w, 0.3)", r"Write me\(w, sd=0.3\)"),
        ("me(w, sd=-1)", "at least 0"),
        ("me(w1, w2, sd=1)", "leave sd out"),
        ("me(w1, w2) + w1", "w1 is a reading of w"),
        ("me(me(w, sd=1))", "cannot stand inside me"),
        ("s(me(w, sd=1), k=5)", "no option 'k'"),
        ("s(me(w, sd=1), a, b)", "3 variables were given"),
        ("s(me(w, sd=1), monotone='up')", "'increasing' or 'decreasing'"),
        ("s(me(w, sd=1), a, monotone='increasing')", "one variable can be monotone"),
        ("s(me(w, sd=1)):sex", r"write s\(x, by=sex\)"),
        ("s(me(w, sd=1)) + w", r"term w: s\(w\) includes this line"),
        ("s(me(w, sd=1)) + s(w, by=sex)", "has this curve too"),
        ("me(w, sd=1) + (age | `my clinic`)", r"term \(age \| `my clinic`\): only a random inter"),
        ("me(w, sd=1) + (1 | a) + (1 | b)", r"term \(1 \| b\): a fit has one random intercept"),
        ("me(w, sd=1) + y", "y is the response"),
        ("me(w, sd=1) + 2:age", "names no column"),
        ("me(w, sd=1) - 1", "leaves out the intercept"),
        ("me(w, sd=1) age", "Missing operator"),
        ("me(w, sd=1) + log(a b)", "cannot be read"),
        ("me(w, sd=1", "cannot be read"),
        ("me(w, sd=1) + .", "cannot be read"),
        ("age", "no variable measured with error"),
    ],
)
def test_a_mistake_is_refused_with_its_term(terms, message):
    with pytest.raises(ValueError, match=message):
        parse(f"y ~ {terms}")


@pytest.mark.parametrize("formula", ["me(w, sd=1)", "a + b ~ me(w, sd=1)", ""])
def test_a_formula_has_one_response(formula):
    with pytest.raises(ValueError, match="one response"):
        parse(formula)


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "{{open({!r}, 'w')}}", "I(open({!r}, 'w').x)"])
def test_nothing_in_a_formula_is_run(code, tmp_path):
    with pytest.raises(ValueError, match="In the formula's term"):
        parse(f"y ~ me(w, sd=1) + {code.format(str(tmp_path / 'made'))}")
    assert not list(tmp_path.iterdir())
