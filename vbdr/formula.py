"""Designs from a formula and a frame, by formulaic, which is slow to import and so loads on use."""

import copy
import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from vbdr._base import frames
from vbdr._base.pytree import Pytree, static

#: The extra that holds the code of each row's group.
GROUPS = "groups"
_MOST_LEVELS = 2000
_OF_FITS = ("weights", "y_upper")
_BAR = (
    ' A formula takes no "|". Name the column of groups as groups=, and give num_groups to the '
    "experts for random effects, or to the model for one class in each group."
)


class _Design(NamedTuple):
    spec: Any  # formulaic's own record
    columns: dict[str, bool]  # those of the frame that it reads, and whether each is text


class Formula(Pytree):
    """How rows were coded. `columns` pairs each further array's name with the frame's column."""

    text: str = static()
    gate: str | None = static()
    columns: tuple[tuple[str, str], ...] = static()
    labels: tuple[Any, ...] = static()  # of the groups, by code
    state: str = static()  # a digest of the levels, knots, centres and groups that the rows decided

    #: How each design was made, and the caller's variables that it needs. No file holds this.
    _coding: ClassVar[tuple[dict[str, _Design], dict[str, Any]] | None] = None

    def _key(self) -> tuple:
        return self.text, self.gate, self.columns, self.labels, self.state, self._coding is None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((self.text, self.gate, self.state))


def read(
    text: str, frame: Any, gate: str | None, columns: Mapping[str, str], context: Mapping[str, Any]
) -> tuple[Formula, dict[str, Any]]:
    """The coding, and the arrays of a `Data`."""
    from formulaic.transforms import TRANSFORMS

    table = _as_pandas(frame)
    # An unused level would give a column of zeros, or be a baseline that no row has.
    for name, column in table.select_dtypes("category").items():
        table[name] = column.cat.remove_unused_categories()
    for name, column in columns.items():
        if not isinstance(column, str) or column not in table:
            raise ValueError(
                f"{name}= must name a column of the frame, got {column!r}. It has "
                f"{frames.listed(list(table))}."
            )
    parts = _parsed(text, gate, [name for name in table if name not in columns.values()])
    _check_columns(parts, table)
    arrays, specs = {}, {}
    for name, terms in parts.items():
        arrays[name], specs[name] = _design(name, terms, table, context)
    labels = () if GROUPS not in columns else _labels(_complete(table, columns[GROUPS]))
    state = _digest([specs[name] for name in ("x", "gate_x") if name in specs], labels)
    formula = Formula(text, gate, tuple(sorted(columns.items())), labels, state)
    own = {v.root for spec in specs.values() for v in spec.variables if v.source == "context"}
    kept = {name: context[name] for name in own if context[name] is not TRANSFORMS.get(name)}
    read_by = lambda spec: {
        name: _is_text(table[name].unique()) for name in _columns_in(spec, table)
    }
    formula._set(_coding=({name: _Design(s, read_by(s)) for name, s in specs.items()}, kept))
    return formula, arrays | _further(formula, table, columns)


def read_like(formula: Formula, frame: Any) -> dict[str, Any]:
    """Whatever is only needed in a fit is left out if the frame lacks it, or any of its values."""
    if formula._coding is None:
        raise ValueError(
            "These rows were loaded from a file, and a formula is code, so vbdr will not run it. "
            f"If you trust {formula.text!r}, pass it to Data.from_formula with the frame of the "
            "fit, and call `like` on that."
        )
    (designs, context), table = formula._coding, _as_pandas(frame)
    whole = lambda names: all(name in table and table[name].notna().all() for name in names)
    arrays = {}
    for name, (spec, columns) in designs.items():
        if name == "y" and not whole(columns):
            continue
        if lacking := [column for column in columns if column not in table]:
            raise ValueError(f"The frame lacks the columns {frames.listed(lacking)}.")
        for column, was_text in columns.items():
            _check_type(_complete(table, column), was_text)
        # formulaic adds to a record that it is given.
        arrays[name] = _design(name, copy.deepcopy(spec), table[list(columns)], context)[0]
    wanted = lambda name, column: column in table and ("y" in arrays or name not in _OF_FITS)
    return arrays | _further(formula, table, {n: c for n, c in formula.columns if wanted(n, c)})


def _digest(specs: list[Any], labels: tuple[Any, ...]) -> str:
    levels = lambda s: {
        n: own["categories"] for n, (_, own) in s.encoder_state.items() if "categories" in own
    }
    states = [(levels(spec), spec.transform_state) for spec in specs], labels
    text = json.dumps(
        states, default=lambda value: np.asarray(value).astype(str).tolist(), sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_pandas(frame: Any) -> Any:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        table = nw.from_native(frame, eager_only=True, pass_through=True)
        if not isinstance(table, nw.DataFrame):
            raise TypeError(f"frame must be a pandas or Polars frame, got {type(frame).__name__}.")
        ordered = lambda c: pd.Categorical(c.to_list(), c.dtype.categories)
        values = lambda c: ordered(c) if c.dtype == nw.Enum else c.to_numpy()
        frame = pd.DataFrame({column.name: values(column) for column in table.iter_columns()})
    if not len(frame):
        raise ValueError("The frame has no rows.")
    # formulaic takes text only as objects, and joins its terms by the index.
    text = {n: object for n, kind in frame.dtypes.items() if isinstance(kind, pd.StringDtype)}
    return frame.astype(text).rename(columns=str).reset_index(drop=True)


def _parsed(text: str, gate: str | None, available: list[str]) -> dict[str, Any]:
    import formulaic

    def parse(source: object, names: Iterable[str]) -> Any:
        if not isinstance(source, str):
            raise TypeError(f'A formula is text, such as "y ~ a + b". Got {type(source).__name__}.')
        try:
            known = {"__formulaic_variables_available__": list(names)}
            return formulaic.Formula.from_spec(source, context=known)
        except formulaic.errors.FormulaicError as error:
            reason = _BAR if "|" in source else " " + str(error).partition("\n")[0]
            raise ValueError(f"Cannot read the formula {source!r}.{reason}") from None

    both = parse(text, available)
    if not hasattr(both, "lhs") or not len(both.lhs):
        raise ValueError(f'The formula needs a response, as in "y ~ a + b". Got {text!r}.')
    parts = {"y": both.lhs, "x": both.rhs}
    if gate is not None:
        parts["gate_x"] = parse(
            gate, (n for n in available if n not in both.lhs.required_variables)
        )
        if hasattr(parts["gate_x"], "lhs"):
            raise ValueError(f'gate= takes terms without a response, as "a + b". Got {gate!r}.')
    if not all(isinstance(terms, formulaic.SimpleFormula) for terms in parts.values()):
        raise ValueError(f"Cannot read the formula.{_BAR}")
    return parts


def _check_columns(parts: Mapping[str, Any], table: Any) -> None:
    factors = [factor for terms in parts.values() for term in terms for factor in term.factors]
    used = {factor.expr for factor in factors}
    # formulaic would take a variable of the caller's instead, which new rows could not replace.
    if lacking := sorted({f.expr for f in factors if f.eval_method.value == "lookup"} - set(table)):
        raise ValueError(
            f"The frame lacks the columns {frames.listed(lacking)}. "
            f"It has {frames.listed(list(table))}."
        )
    for name, column in table.items():
        is_factor = f"C({name})" in used or (name in used and column.dtype.kind == "O")
        if name in used and column.dtype.kind in "mM":
            raise ValueError(f"Column {name!r} holds times. Make it a number, such as of days.")
        if is_factor and (count := column.nunique()) > _MOST_LEVELS:
            raise ValueError(
                f"Column {name!r} has {count:,} levels, and a factor may have {_MOST_LEVELS:,}. If "
                "they are numbers, convert the column. If they are subjects, name it as groups=."
            )


def _columns_in(spec: Any, table: Any) -> list[str]:
    """A dot may be part of a column's name, or else come before an attribute."""
    names = (str(variable) if variable in table else variable.root for variable in spec.variables)
    return sorted(set(names) & set(table))


def _is_text(values: Any) -> bool:
    return any(isinstance(value, str) for value in values)


def _check_type(column: Any, was_text: bool) -> None:
    if _is_text(column.unique()) != was_text:
        kinds = ("numbers", "text") if was_text else ("text", "numbers")
        raise ValueError(
            f"Column {column.name!r} holds {kinds[0]}, and in the fit it held {kinds[1]}."
        )


def _design(name: str, terms: Any, table: Any, context: Mapping[str, Any]) -> tuple[Any, Any]:
    """`terms` is a formula, or the record of an earlier design."""
    import formulaic
    import pandas as pd

    spec = formulaic.ModelSpec.from_spec(terms, na_action="ignore", output="numpy")
    maker = formulaic.materializers.PandasMaterializer(table, context=context)
    try:
        with warnings.catch_warnings(action="ignore"):  # of what is checked below
            matrix = maker.get_model_matrix(spec)
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        for column in spec.formula.required_variables & set(table):
            _complete(table, column)
        raise ValueError(
            f"Cannot make {name} from the frame: {error}\nIt has {frames.listed(list(table))}."
        ) from None
    made = matrix.model_spec
    for column in _columns_in(made, table):
        _complete(table, column)
    for factor, (_, state) in made.encoder_state.items():
        if "categories" in state:
            given = pd.Series(np.asarray(maker.factor_cache[factor].values, object))
            _check_factor(name, factor, given, state["categories"])
    try:
        values: Any = np.asarray(matrix, float).view(frames.Named)
    except TypeError:
        raise ValueError(f"The terms of {name} must be numbers or factors.") from None
    values.columns = tuple(made.column_names)
    for term, count in zip(values.columns, (~np.isfinite(values)).sum(0), strict=True):
        if count and name != "y":
            raise ValueError(f"The term {term!r} is not finite in {count} rows.")
    if name == "y" and values.shape[1] == 1:
        values = values[:, 0]
        values.columns = tuple(made.column_names)
    return values, made


def _check_factor(name: str, factor: str, given: Any, levels: list) -> None:
    if name == "y":
        raise ValueError(
            f"The response {factor!r} is not a number. For an event, write "
            f"I({factor} == {levels[-1]!r}) before the ~."
        )
    if (unseen := ~given.isin(levels)).any():
        raise ValueError(
            f"Column {factor!r} has a level that the fit did not see in {unseen.sum()} rows: "
            f"{frames.listed(given[unseen].unique().tolist())}. It saw {frames.listed(levels)}."
        )


def _complete(table: Any, name: str) -> Any:
    if count := int(table[name].isna().sum()):
        raise ValueError(
            f"Column {name!r} has a missing value in {count} of {len(table)} rows. Fill them, or "
            "drop those rows."
        )
    return table[name]


def _labels(column: Any) -> tuple[Any, ...]:
    return tuple(column.factorize(sort=True)[1].tolist())


def _further(formula: Formula, table: Any, columns: Mapping[str, str]) -> dict[str, Any]:
    arrays = {name: _complete(table, column).to_numpy() for name, column in columns.items()}
    if GROUPS in arrays:
        arrays[GROUPS] = _codes(table[columns[GROUPS]], formula.labels)
    return arrays


def _codes(column: Any, labels: tuple[Any, ...]) -> np.ndarray:
    """−1 for a new group."""
    import pandas as pd

    _check_type(column, _is_text(labels))
    return pd.Index(labels, dtype=object).get_indexer(column.astype(object))
