"""The pages of docs/reference/ that come from the models, the parser and the docstrings."""

import argparse
import inspect
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import yaml
from descriptions import description, split_docstring
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import qmle
from qmle.bins import Bins
from qmle.cli.main import command_parser
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.echelle_settings import HighResolutionMocks
from qmle.mocks.raw_settings import RawMocks
from qmle.mocks.sdss_settings import SdssMocks
from qmle.records.budget import Budget, BudgetTerm
from qmle.records.differences import Comparison, Difference, Offset, SplitGroup, SplitResult
from qmle.result import BootstrapErrors, Window
from qmle.settings import Settings
from qmle.settings.id_list import IdList
from qmle.survey.survey_config import WorkflowConfig

Model = type[BaseModel]
ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "docs/reference"

# Each page of keys: its title, its first words, and its models with their headings.
PAGES_OF_KEYS: dict[str, tuple[str, str, dict[Model, str]]] = {
    "settings.md": (
        "Settings",
        "These keys decide an estimate. They are the same in a file for `--config`, in Python, and under "
        "`settings` in the workflow's config.",
        {Settings: "Keys at the top level"},
    ),
    "mocks.md": (
        "Settings of mocks",
        "These keys go into the file for `qmle mock --config`. The key `kind` says which list applies.",
        {
            MockSurvey: "Deltas",
            RawMocks: "Raw DESI spectra",
            HighResolutionMocks: "High-resolution spectra",
            SdssMocks: "SDSS spectra",
        },
    ),
    "config.md": (
        "The workflow's config",
        "These keys go into the file for `--configfile`, which is merged into config/config.yaml.",
        {WorkflowConfig: "Keys at the top level"},
    ),
}
# The public attributes of each class that the API returns. All others are private.
PUBLIC_ATTRIBUTES: dict[type, str] = {
    qmle.Forest: " ".join(qmle.Forest.__dataclass_fields__),
    qmle.Result: """
        warnings k z bins power p_fid theta sideband_power correction fisher covariance error bootstrap
        best_covariance total_covariance splits systematics window empty lost forests blinded blinding
        mean_flux continuum iteration converged delta_chi delta_chi_fisher settings predict to_table""",
    Bins: "k_edges k_centres z_centres shape",
    BootstrapErrors: "covariance raw_error",
    Window: "matrix k z p_fid",
    Budget: "terms error covariance not_estimated",
    BudgetTerm: "values correlated recipe",
    SplitResult: "name p_value groups left_out",
    SplitGroup: "label forests power error difference",
    Comparison: "z k first second difference notes",
    Difference: "values error used bins chi2 p_value resampled amplitude noise",
    Offset: "value error p_value",
}
_TYPE_WORDS = {
    bool: "`true` or `false`",
    int: "whole number",
    float: "number",
    str: "text",
    Any: "anything",
    IdList: "list of IDs",
}
_LIMIT_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_PATH_IN_PROSE = re.compile(r"(?<![\w/`(\[])((?:docs|config)/[\w/-]+\.(?:md|yaml|ipynb))(#[\w-]+)?")


class Reference:
    """The text of each page, and the keys and attributes on them that lack a description."""

    def __init__(self, checked_later: Callable[[Model, str], Model | None]) -> None:
        self.undescribed: set[str] = set()
        self._checked_later = checked_later
        self._default_config = yaml.safe_load((ROOT / "config/config.yaml").read_text(encoding="utf-8"))
        # The page and the heading of each model's table. A model that serves several keys has only one.
        self._places = {
            model: (page, heading)
            for page, (_, _, models) in PAGES_OF_KEYS.items()
            for model, heading in models.items()
        }
        parts = {page: list(self._page_of_keys(page)) for page in PAGES_OF_KEYS}
        parts |= {"command-line.md": list(_command_line()), "python.md": list(self._python_api())}
        notice = (
            "<!-- Do not edit. `python workflow/schemas/generate.py` writes this page from the source. -->"
        )
        self.files = {
            FOLDER / page: _with_links("\n\n".join(filter(None, [notice, *blocks]))) + "\n"
            for page, blocks in parts.items()
        }

    def _page_of_keys(self, page: str) -> Iterator[str]:
        title, introduction, models = PAGES_OF_KEYS[page]
        yield f"# {title}"
        yield introduction
        yield (
            "A dot stands for nesting: `a.b` is written `a: {b: ...}`. "
            "Where several keys take the same group of keys, they all link to one table."
        )
        for model in models:
            yield from self._group(model, page, path=())

    def _group(self, model: Model, page: str, path: tuple[str, ...]) -> Iterator[str]:
        """A model's table, and then those of the groups that first appear in it."""
        rows, inner_groups = [], []
        for key, field in model.model_fields.items():
            later = self._checked_later(model, key)
            for inner in [later] if later else _models_in(field.annotation):
                if inner not in self._places:
                    self._places[inner] = page, self._free_heading(page, ".".join([*path, key]))
                    is_named_by_user = get_origin(field.annotation) is dict and not later
                    inner_groups.append((inner, (*path, key, "NAME") if is_named_by_user else (*path, key)))
            if later is None:
                takes = self._type_words(field.annotation, field.metadata, page)
            else:
                takes = ("names, each with " if key == "mocks" else "") + self._type_words(later, [], page)
            default = self._default_words(field, (*path, key), page)
            rows.append((f"`{'.'.join([*path, key])}`", takes, default, self._description(model, key)))
        is_nested = len(path) > 1 or (path and len(PAGES_OF_KEYS[page][2]) > 1)
        yield f"{'###' if is_nested else '##'} {self._places[model][1]}"
        yield inspect.cleandoc(model.__doc__ or "")
        yield _table(("key", "takes", "default", "meaning"), rows)
        for inner, inner_path in inner_groups:
            yield from self._group(inner, page, inner_path)

    def _free_heading(self, page: str, key: str) -> str:
        """A heading for the key's table that no other on the page has, so that links can tell them apart."""
        earlier = sum(home == page and text.startswith(f"`{key}`") for home, text in self._places.values())
        return f"`{key}`, form {earlier + 1}" if earlier else f"`{key}`"

    def _type_words(self, kind: Any, limits: Sequence[Any], page: str) -> str:
        """What a key takes, in words. Its shorthands are left to its description."""
        origin, parts = get_origin(kind), get_args(kind)
        if origin is Annotated:
            return self._type_words(parts[0], [*limits, *parts[1:]], page)
        if origin in (Union, UnionType):
            return ", or ".join(self._type_words(part, limits, page) for part in parts)
        if origin is Literal:
            return ", ".join(f"`{word}`" for word in parts)
        if origin is tuple:
            size = "list" if parts[-1] is ... else f"list of {len(parts)}"
            return f"{size} ({self._type_words(parts[0], [], page)})"
        if origin is dict:
            return f"names, each with {self._type_words(parts[1], [], page)}"
        if kind is NoneType:
            return "`null`"
        if kind in self._places:
            home, heading = self._places[kind]
            anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            return f"[keys]({'' if home == page else home}#{anchor})"
        bounds = " and ".join(_bounds(limits))
        return f"{_TYPE_WORDS.get(kind, 'see its meaning')} {bounds}".strip()

    def _default_words(self, field: FieldInfo, path: tuple[str, ...], page: str) -> str:
        value = field.get_default(call_default_factory=True)
        if page == "config.md":
            in_file = self._default_config
            for key in path:
                in_file = in_file.get(key) if isinstance(in_file, dict) else None
            if isinstance(in_file, dict | list):
                return "see config/config.yaml"
            if in_file is not None:
                return _as_yaml(in_file)
        if field.is_required():
            return "required"
        return "those of its keys" if isinstance(value, BaseModel) else _as_yaml(value)

    def _python_api(self) -> Iterator[str]:
        yield "# Python API"
        yield "The names on this page are the public API. Every submodule of `qmle` is private."
        public = [getattr(qmle, name) for name in qmle.__all__]
        yield "## Functions"
        for function in filter(inspect.isfunction, public):
            prose, arguments = split_docstring(inspect.getdoc(function) or "")
            yield f"### `qmle.{function.__name__}`"
            yield f"```python\nqmle.{function.__name__}{_signature(function)}\n```"
            yield prose
            yield _table(("argument", "meaning"), [(f"`{name}`", words) for name, words in arguments.items()])
        yield "## Classes"
        yield from self._classes(filter(inspect.isclass, public), prefix="qmle.")
        yield "## Parts of results and comparisons"
        yield "You meet these as attributes of a result or a comparison, and never build them yourself."
        yield from self._classes((owner for owner in PUBLIC_ATTRIBUTES if owner not in public), prefix="")

    def _classes(self, classes: Iterable[type], prefix: str) -> Iterator[str]:
        for owner in classes:
            rows = []
            for name in PUBLIC_ATTRIBUTES.get(owner, "").split():
                member = None if name in owner.__dataclass_fields__ else getattr(owner, name)
                call = _signature(member) if inspect.isfunction(member) else ""
                rows.append((f"`{name}{call}`", self._description(owner, name)))
            yield f"### `{prefix}{owner.__name__}`"
            yield split_docstring(inspect.getdoc(owner) or "")[0]
            yield _table(("attribute", "meaning"), rows)

    def _description(self, owner: type, name: str) -> str:
        text = description(owner, name)
        if not text:
            self.undescribed.add(f"{Path(inspect.getfile(owner)).name}: {owner.__name__}.{name}")
        return text


def _command_line() -> Iterator[str]:
    parser = command_parser()
    # argparse has no public way to list what a parser takes.
    (commands,) = (action for action in parser._actions if action.dest == "command")
    summaries = {action.dest: action.help for action in commands._choices_actions}
    yield "# Command line"
    yield "`qmle --version` prints the version, and `qmle COMMAND --help` prints what this page says."
    yield _table(
        ("command", "what it does"),
        [(f"[`qmle {name}`](#qmle-{name})", summary) for name, summary in summaries.items()],
    )
    for name, command in commands.choices.items():
        actions = [action for action in command._actions if action.dest != "help"]
        needed = [_spelled(action) for action in actions if action.required or not action.option_strings]
        options = ["[OPTIONS]"] if len(needed) < len(actions) or not actions else []
        yield f"## `qmle {name}`"
        yield summaries[name]
        yield f"```text\n{' '.join(['qmle', name, *needed, *options])}\n```"
        yield _table(("argument", "meaning"), [(f"`{_spelled(action)}`", action.help) for action in actions])


def _spelled(action: argparse.Action) -> str:
    """An argument as it is typed, such as `--k-range LOW HIGH`."""
    value = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    words = [] if action.nargs == 0 else [value] if isinstance(value, str) else list(value)
    return " ".join([*action.option_strings[-1:], *words]) + (" ..." if action.nargs in ("*", "+") else "")


def _signature(function: Callable[..., Any]) -> str:
    """The parameters of a function, without `self` and without their types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _models_in(kind: Any) -> Iterator[Model]:
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        yield kind
    for part in get_args(kind):
        yield from _models_in(part)


def _bounds(limits: Sequence[Any]) -> Iterator[str]:
    for limit in limits:
        yield from _bounds(getattr(limit, "metadata", []))
        for name, sign in _LIMIT_SIGNS.items():
            if math.isfinite(bound := getattr(limit, name, math.inf)):
                yield f"{sign} {bound}"


def _as_yaml(value: Any) -> str:
    in_list = yaml.safe_dump([value], default_flow_style=True, width=math.inf).strip()
    return f"`{in_list[1:-1]}`"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _with_links(text: str) -> str:
    """Turn paths such as docs/code.md#the-folders into links. An editor's hints show them as they are."""
    return _PATH_IN_PROSE.sub(
        lambda path: f"[{path[1]}]({os.path.relpath(ROOT / path[1], FOLDER)}{path[2] or ''})", text
    )
