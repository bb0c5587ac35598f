"""Typed settings: declared once, then validated and documented from that declaration."""

import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from mmfilter.errors import ConfigError, shortened, unknown_name
from mmfilter.plugin.frozen import frozen, thawed

_Self = TypeVar("_Self", bound="Parameters")


class Parameters(BaseModel):
    """An immutable record of settings. Unknown keys and bad values raise `ConfigError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    if not TYPE_CHECKING:  # type checkers should see the signature made of the fields

        def __init__(self, /, **values: Any) -> None:
            try:
                super().__init__(**values)
            except ValidationError as error:
                raise _explain(type(self), error) from None
            self._freeze()

        def model_copy(self, **options: Any) -> "Parameters":
            return super().model_copy(**options)._freeze()

        def model_dump(self, **options: Any) -> dict[str, Any]:
            return thawed(super().model_dump(**options))

        def __deepcopy__(self, memo: Any = None) -> "Parameters":
            return super().__deepcopy__(memo)._freeze()  # the copy of an array is writeable

        def __setstate__(self, state: dict[str, Any]) -> None:
            super().__setstate__(state)
            self._freeze()

    def _freeze(self: _Self) -> _Self:
        """Makes the values that were given read-only. A default may be the plugin's own scratch, and stays as it is."""
        values = vars(self)
        values.update({name: frozen(values[name]) for name in self.model_fields_set if name in values})
        return self

    @classmethod
    def from_mapping(cls: type[_Self], values: object) -> _Self:
        """Makes the record from a section of a file, which must be a mapping."""
        if not isinstance(values, Mapping):
            raise ConfigError(f"expected a mapping of keys to values, got {reprlib.repr(values)}")
        return cls(**{str(key): value for key, value in values.items()})


def _explain(owner: type[Parameters], error: ValidationError) -> ConfigError:
    """Turns pydantic's list of errors into one `ConfigError` in plain words."""
    # A misspelt key also shows as a missing one, and the misspelling is the better clue.
    first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    key = first["loc"]
    fields = {field.alias or name: field for name, field in owner.model_fields.items()}
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, ConfigError):
        return cause.under(*key)
    if cause is not None:
        return ConfigError(str(cause), key)
    if first["type"] == "extra_forbidden":
        return ConfigError(unknown_name("key", key[-1], fields), key)
    if first["type"] == "missing":
        meaning = fields[str(key[0])].description if len(key) == 1 else None
        return ConfigError("this key is required" + (f". {meaning}" if meaning else ""), key)
    if first["type"] == "literal_error":
        choices = first["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return ConfigError(unknown_name("value", first["input"], choices), key)
    expected = first["msg"].replace("Input should be", "expected")
    return ConfigError(f"{expected}, got {reprlib.repr(first['input'])}", key)


def _not_a_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def _as_list(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, Mapping):
        raise ValueError(f"expected a list, got {reprlib.repr(value)}")
    return list(value) if isinstance(value, (list, tuple, range)) else [value]


def _as_name(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _distinct(names: Sequence[str]) -> Sequence[str]:
    if not names or not all(names):
        raise ValueError("expected at least one name, and no empty one")
    if len(set(names)) < len(names):
        raise ValueError(f"{shortened(Counter(names).most_common(1)[0][0])!r} is named twice")
    return names


def _rectangular(rows: Sequence[Sequence[float]]) -> Sequence[Sequence[float]]:
    lengths = sorted({len(row) for row in rows})
    if len(lengths) != 1 or lengths == [0]:
        raise ValueError(f"expected a matrix as rows of one length, got rows of lengths {lengths}")
    return rows


def _positive(values: Sequence[float]) -> Sequence[float]:
    if not values or min(values) <= 0:
        raise ValueError(f"expected numbers above zero, got {reprlib.repr(list(values))}")
    return values


Number = Annotated[float, BeforeValidator(_not_a_bool)]
Name = Annotated[str, BeforeValidator(_as_name)]
Names = Annotated[Sequence[Name], BeforeValidator(_as_list), AfterValidator(_distinct)]
Vector = Annotated[Sequence[Number], BeforeValidator(_as_list)]
"""A list of numbers. A lone number is a list of one."""
Positives = Annotated[Vector, AfterValidator(_positive)]
Matrix = Annotated[Sequence[Vector], BeforeValidator(_as_list), AfterValidator(_rectangular)]
"""A list of rows. A flat list is one column, and a lone number is 1 by 1."""
