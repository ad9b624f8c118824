"""Model formulas, through formulaic, with nothing run but a short list of transforms."""

import ast
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
from formulaic import Formula, ModelMatrix, SimpleFormula
from formulaic.errors import FormulaicError

from numpyro_models.errors import InputError
from numpyro_models.io.tables import Table
from numpyro_models.io.text import listing

TRANSFORMS = (
    "C",
    "I",
    "bs",
    "center",
    "exp",
    "log",
    "log1p",
    "log2",
    "log10",
    "poly",
    "scale",
    "sqrt",
    "Treatment",
)
_CONTEXT = {"sqrt": np.sqrt, "log1p": np.log1p}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd, ast.cmpop)
_SYNTAX = (ast.Expression, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.UnaryOp, ast.Compare)


@dataclass(frozen=True, eq=False)
class Design:
    """A formula and the covariates that fixed its levels, centres and knots.

    Attributes:
        formula: The right-hand side, such as '0 + group + age'.
        frame: A column per variable: floats, or categorical labels.
    """

    formula: str
    frame: pd.DataFrame

    @cached_property
    def _fitted(self) -> ModelMatrix:
        with np.errstate(all="ignore"):
            return _parse(self.formula).get_model_matrix(
                self.frame, context=_CONTEXT, na_action="ignore"
            )

    @property
    def matrix(self) -> np.ndarray:
        return self._fitted.to_numpy(float)

    @property
    def terms(self) -> list[str]:
        return [str(name) for name in self._fitted.columns]

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """The design matrix of other rows, which have the columns and types of `self.frame`."""
        frame = frame.reset_index(drop=True)
        for name, fitted in self.frame.select_dtypes("category").items():
            if unseen := sorted(set(frame[name]) - set(fitted)):
                raise InputError(f"the fit has not seen {name} {unseen[0]!r}. Merge rare labels.")
            frame[name] = pd.Categorical(frame[name].astype(str), fitted.cat.categories)
        with np.errstate(all="ignore"):
            matrix = self._fitted.model_spec.get_model_matrix(frame, context=_CONTEXT)
        return matrix.to_numpy(float)

    def take(self, rows: np.ndarray) -> "Design":
        """The design that these rows alone would have given."""
        frame = self.frame[rows].reset_index(drop=True)
        for name, column in frame.select_dtypes("category").items():
            frame[name] = column.cat.remove_unused_categories()
        design = Design(self.formula, frame)
        check_rank(design.matrix, design.terms, "the remaining rows")
        return design

    def read(self, table: Table, *, skip: Iterable[str] = ()) -> pd.DataFrame:
        """New rows' covariates, checked against the fitted ones. Those in `skip` are left out."""
        frame = pd.DataFrame(index=range(len(table)))
        for name, fitted in self.frame.drop(columns=list(skip)).items():
            column = table.column(str(name), "The fit's formula needs it.")
            numeric = not isinstance(fitted.dtype, pd.CategoricalDtype)
            if (gaps := table.missing(column, numeric=numeric)).any():
                raise InputError(
                    f"{table.where(int(gaps.argmax()), column)}: no value. Fill it in or remove "
                    "the row."
                )
            if numeric:
                frame[name] = table.numbers(column)
                continue
            labels, known = table.labels(column), fitted.cat.categories
            if (new := ~np.isin(labels, known)).any():
                raise InputError(
                    f"{table.where(int(new.argmax()), column)}: the fit has not seen "
                    f"{str(labels[new][0])!r}. Use one of {listing(known)}."
                )
            frame[name] = pd.Categorical(labels, known)
        return frame

    def apply(self, table: Table) -> np.ndarray:
        """The design matrix of new rows."""
        try:
            matrix = self.evaluate(self.read(table))
        except FormulaicError as error:
            raise _formula_error(self.formula, error) from None
        check_finite(matrix, self.terms, table)
        return matrix


def variables(formula: str) -> dict[str, bool]:
    """The columns that a formula names, each with whether C() declares it a label."""
    found: dict[str, bool] = {}
    for factor in (factor for term in _parse(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.setdefault(factor.expr, False)
        elif factor.eval_method.value == "python":
            for name, is_label in _expression_variables(factor.expr).items():
                found[name] = found.get(name, False) or is_label
    return found


def column_kinds(table: Table, formula: str) -> tuple[list[str], list[str]]:
    """The formula's numeric columns and its label columns, for `Table.complete`."""
    kinds = _kinds(table, formula).values()
    return [c for c, numeric in kinds if numeric], [c for c, numeric in kinds if not numeric]


def build_design(table: Table, formula: str) -> Design:
    """The checked, full-rank design of `formula` on a table with no gaps in its columns."""
    frame = pd.DataFrame(index=range(len(table)))
    for name, (column, numeric) in _kinds(table, formula).items():
        if numeric:
            cure = f"Correct the cell, or write C({name}) if the column holds labels."
            frame[name] = table.numbers(column, cure)
            continue
        labels = table.labels(column)
        levels = [
            v for v in table.categories.get(column, np.unique(labels).tolist()) if v in labels
        ]
        if "NA" in levels:
            table.provenance.note(
                f"{table.name}, column {column!r}: 'NA' counts as a label. If it means missing, "
                "empty those cells."
            )
        if len(levels) < 2:
            raise InputError(
                f"{table.name}: column {column!r} is {levels[0]!r} in every row used. Take it out "
                "of the formula."
            )
        frame[name] = pd.Categorical(labels, levels)
    design = Design(formula, frame)
    try:
        matrix = design.matrix
    except (FormulaicError, ValueError, TypeError) as error:
        raise _formula_error(formula, error) from None
    check_finite(matrix, design.terms, table)
    check_rank(matrix, design.terms, table.name)
    return design


def check_rank(matrix: np.ndarray, terms: list[str], name: str) -> None:
    """Refuse a design whose columns depend on each other, and name them."""
    if not terms:
        raise InputError("The formula has no terms. Use '1' for an intercept alone.")
    if len(terms) > len(matrix):
        raise InputError(
            f"{name}: {len(matrix)} rows cannot determine {len(terms)} terms ({listing(terms)}). "
            "Use a shorter formula."
        )
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    null = scipy.linalg.null_space(np.linalg.qr(unit, mode="r"), rcond=1e-9)
    if null.size:
        tied = [term for term, row in zip(terms, null, strict=True) if np.abs(row).max() > 1e-6]
        raise InputError(
            f"{name}: the design is rank-deficient, as the columns {listing(tied)} are constant "
            "or determine each other. Take one of them out of the formula."
        )


def _kinds(table: Table, formula: str) -> dict[str, tuple[str, bool]]:
    kinds = {}
    for name, is_label in variables(formula).items():
        column = table.column(name, "Check the formula; put a name with spaces in `backticks`.")
        kinds[name] = column, not is_label and table.is_numeric(column)
    return kinds


def check_finite(matrix: np.ndarray, terms: list[str], table: Table) -> None:
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise InputError(
            f"{table.where(row)}: {terms[column]} is not finite there. Change the value or the "
            "transform."
        )


def _parse(formula: str) -> SimpleFormula:
    """Parse, which runs nothing, and vet every expression before formulaic can evaluate it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = Formula(formula.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError, ValueError, KeyError, IndexError, AttributeError) as error:
        raise _formula_error(formula, error) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"The formula {formula!r} has several parts. Give the covariates alone, as in "
            "'age + sex'."
        )
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "python":
            _expression_variables(factor.expr)
    return parsed


def _expression_variables(expression: str) -> dict[str, bool]:
    refusal = InputError(
        f"The formula term {expression!r} is not allowed. A formula may hold column names, "
        f"numbers, arithmetic and the transforms {', '.join(TRANSFORMS)}."
    )
    # Backticks are resolved here and again by formulaic. Keeping them apart from quotes,
    # comments and escapes leaves no way for the two readings to differ.
    if "`" in expression and re.search(r"""["'#\\\n]""", expression):
        raise refusal
    quoted = {f"_quoted_{i}_": name for i, name in enumerate(re.findall(r"`([^`]*)`", expression))}
    aliases = iter(quoted)
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), expression), mode="eval")
    except SyntaxError:
        raise refusal from None
    nodes = list(ast.walk(tree))
    if not all(map(_is_allowed, nodes)):
        raise refusal
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    labels = [call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"]
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return {quoted.get(node.id, node.id): node in labels for node in names}


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS
    if isinstance(node, ast.BinOp):
        # Arithmetic is on columns: 9**9**9 or 'a' * 99999999999 would only hang.
        parts = list(ast.walk(node))
        text = any(isinstance(p, ast.Constant) and isinstance(p.value, str | bytes) for p in parts)
        on_column = any(isinstance(part, ast.Name) for part in parts)
        return not text and (on_column or not isinstance(node.op, ast.Pow))
    return isinstance(node, _SYNTAX + _OPERATORS)


def _formula_error(formula: str, error: Exception) -> InputError:
    reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    return InputError(
        f"The formula {formula!r} cannot be used: {reason}. Write it like '0 + group + log(age)'."
    )
