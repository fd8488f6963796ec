"""The same rows under a larger formula, to offer when the quantile is not linear in the present terms."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, combinations

from frequentist.design.columns import Columns
from frequentist.design.design import Design
from frequentist.design.expressions import quoted
from frequentist.design.formula import Formula
from frequentist.design.parsing import columns_read, is_code, is_column, parse
from frequentist.design.table import Table
from frequentist.design.trust import refuse_unknown_code
from frequentist.design.whitening import whiten
from frequentist.errors import DataError
from frequentist.solver.screening import make_rows

_SPLINE_DF = 5  # a cubic with two knots; a covariate with no more values than it can fit becomes a factor
_SPLINES = ("bs(", "cr(")

Term = tuple[str, ...]  # its factors, as a formula spells them


def joined_pairs(formula: Formula) -> set[frozenset[str]]:
    """The pairs of columns that share a term."""
    terms, reads = _terms(formula)
    columns = ({name for factor in term for name in reads[factor]} for term in terms)
    return {frozenset(pair) for names in columns for pair in combinations(names, 2)}


def with_interaction(design: Design, names: Sequence[str]) -> list[Design]:
    """The design with every product of these columns, each as the formula first has it, if there is one."""
    terms, reads = _terms(design.formula)
    factors = [next((each for each in reads if reads[each] == [name]), quoted(name)) for name in names]
    for size in range(1, len(names) + 1):
        terms += combinations(factors, size)
    return _redesign(design, terms)


def with_curve(design: Design, name: str) -> list[Design]:
    """The designs that let the quantile bend along this column: by a square, a logarithm or a free curve."""
    terms, reads = _terms(design.formula)
    own = [factor for factor in reads if reads[factor] == [name]]

    def curved(curve: str) -> list[Term]:
        """The terms with `curve` in place of every factor that reads this column alone."""
        changed = []
        for term in terms:
            if any(factor.startswith(_SPLINES) and factor not in own for factor in term):
                changed.append(term)  # the product of two splines has too many terms
            else:
                changed.append(tuple(dict.fromkeys(curve if factor in own else factor for factor in term)))
        return [*changed, (curve,)]

    found = []
    if not design.formula.is_factor(name, design.data) and not any(each.startswith(_SPLINES) for each in own):
        found += _redesign(design, terms + curved(f"I({quoted(name)}**2)"))
        if design.data[name].min() > 0:
            found += _redesign(design, terms + curved(f"np.log({quoted(name)})"))
    for curve in _free_curves(design, name, own):
        if larger := _redesign(design, curved(curve)):
            return found + larger
    return found


def _free_curves(design: Design, name: str, own: Sequence[str]) -> list[str]:
    """Factors that free the quantile along this column, with twice the terms of its `own` if those are many."""
    column = quoted(name)
    present = sum(term == factor or term.startswith(f"{factor}[") for term in design.terms for factor in own)
    df = 2 * present if present >= _SPLINE_DF else _SPLINE_DF
    if design.formula.is_factor(name, design.data) or design.data[name].nunique() <= df + 1:
        return [f"C({column})"]
    # Ties can make the first spline's knots coincide. The second has them at distinct values.
    return [f"bs({column}, df={df})", f"cr({column}, df={df}, constraints='center')"]


def _redesign(design: Design, terms: Sequence[Term]) -> list[Design]:
    """The design with an intercept and these terms; none if they add nothing, or would be refused."""
    distinct: dict[frozenset[str], str] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), ":".join(term))
    text = f"{design.formula.text.partition('~')[0].strip()} ~ {' + '.join(distinct.values())}"
    try:
        refuse_unknown_code(text, design.data.columns)  # the model may have come from a file
        formula = Formula(text, Table(design.data))
        columns = formula.tidy_factors(Columns.of(design.data))
        encoder, xt = formula.encode(columns)
        factor = whiten(xt, encoder.terms)
    except DataError:
        return []
    if len(xt) <= len(design.terms):
        return []
    return [
        replace(design, formula=formula, columns=columns, encoder=encoder, rows=make_rows(xt), factor=factor)
    ]


def _terms(formula: Formula) -> tuple[list[Term], dict[str, list[str]]]:
    """The terms but the intercept, and the columns that each factor reads."""
    terms = []
    reads = {}
    for term in parse(formula.text).rhs:
        spelt = []
        for factor in term.factors:
            if is_column(factor) or is_code(factor):
                spelt.append(quoted(factor.expr) if is_column(factor) else _as_call(factor.expr))
                reads[spelt[-1]] = columns_read(factor, formula.covariates)
        if spelt:
            terms.append(tuple(spelt))
    return terms, reads


def _as_call(code: str) -> str:
    """f(a + b) as it is; a + b or f(a) + g(b), which a formula has between braces, inside I()."""
    function, _, rest = code.partition("(")
    depths = accumulate(((each == "(") - (each == ")") for each in rest[:-1]), initial=1)
    is_call = function.replace(".", "_").isidentifier() and rest.endswith(")") and all(depths)
    return code if is_call else f"I({code})"
