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
from qmle.mocks.echelle_settings import HighResolutionMocks, ListedDlas
from qmle.mocks.raw_settings import RawMocks
from qmle.mocks.sdss_settings import SdssMocks
from qmle.records.budget import Budget, BudgetTerm
from qmle.records.differences import Comparison, Difference, Offset, SplitGroup, SplitResult
from qmle.result import BootstrapErrors, Window
from qmle.settings import Settings
from qmle.settings.id_list import IdList
from qmle.settings.input import ContinuumTemplate, MeanFluxCurve, MeanFluxTable
from qmle.settings.systematics import Term, TermTable
from qmle.survey.survey_config import WorkflowConfig

Model = type[BaseModel]
ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "docs/reference"

# Each page of keys: its title, its first words, and its models with their headings.
PAGES_OF_KEYS: dict[str, tuple[str, str, dict[Model, str]]] = {
    "settings.md": (
        "Settings",
        "This page lists every key that decides an estimate. The keys are the same in a file for `--config`, "
        "in Python, and under `settings` in the workflow's config.\n\n"
        "To choose values for your data, see docs/how-to/settings.md. For the syntax of a file and the "
        "limits on size, see docs/reference/settings-files.md. Words such as band, chunk and card are "
        "defined in the docs/reference/glossary.md.",
        {Settings: "Keys at the top level"},
    ),
    "mocks.md": (
        "Settings of mocks",
        "This page lists the keys of the YAML file that `qmle mock --config` takes. The key `kind` decides "
        "which section applies. For examples, see docs/how-to/mocks.md.",
        {
            MockSurvey: "Deltas",
            RawMocks: "Raw DESI spectra",
            HighResolutionMocks: "High-resolution spectra",
            SdssMocks: "SDSS spectra",
        },
    ),
    "config.md": (
        "The workflow's config",
        "This page lists the keys of the YAML file that `qmle workflow --configfile` takes. Your file is "
        "merged into the default config, config/config.yaml, so it holds only what differs. For examples, "
        "see docs/how-to/survey.md.",
        {WorkflowConfig: "Keys at the top level"},
    ),
}
# Groups that the first key to take them would name badly: the words of links to them, and their heading.
_NAMED_GROUPS: dict[Model, tuple[str, str]] = {
    MeanFluxTable: ("a table", "`input.mean_flux`"),
    MeanFluxCurve: ("a curve", "`input.mean_flux` as a curve"),
    ContinuumTemplate: ("a template that qmle has fitted", "`input.continuum`"),
    ListedDlas: ("a group of keys", "`dlas` of high-resolution and SDSS spectra"),
    Term: ("a term", "A term of `systematics`"),
    TermTable: ("a table", "The table of a term"),
    Settings: ("settings", "Keys at the top level"),
}
# The public functions, in the order in which a user meets them.
_FUNCTIONS = "estimate read_spectra read_result write_result subtract_sideband compare apply_systematics"
# The public attributes of each class that the API returns. All others are private.
PUBLIC_ATTRIBUTES: dict[type, str] = {
    qmle.Forest: " ".join(qmle.Forest.__dataclass_fields__),
    qmle.Result: """
        warnings k z bins power p_fid theta sideband_power correction best_covariance best_error
        total_covariance covariance error fisher bootstrap splits systematics window empty lost forests
        blinded blinding mean_flux continuum iteration delta_chi delta_chi_fisher converged settings predict
        to_table""",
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
# The words for one value of each type, and for several.
_TYPE_WORDS = {
    bool: ("`true` or `false`", "`true` or `false`"),
    int: ("a whole number", "whole numbers"),
    float: ("a number", "numbers"),
    str: ("a string", "strings"),
    Any: ("anything", "any values"),
    IdList: ("a list of IDs", "lists of IDs"),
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
            "A dot in a key stands for nesting, so `a.b` is written `a: {b: ...}`. "
            "The value `null`, which is `None` in Python, leaves a key unset or turns it off. "
            "Some keys also take a shorter form or the name of a file, and their meaning says so."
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
                    self._places[inner] = page, self._heading(inner, page, ".".join([*path, key]))
                    is_named_by_user = get_origin(field.annotation) is dict and not later
                    inner_path = (*path, "TERM" if inner is Term else key)
                    inner_groups.append((inner, (*inner_path, "NAME") if is_named_by_user else inner_path))
            if later is None:
                takes = self._type_words(field.annotation, field.metadata, page)
            else:
                takes = self._type_words(dict[str, later] if key == "mocks" else later, [], page)
            default = self._default_words(field, (*path, key), page)
            rows.append((f"`{'.'.join([*path, key])}`", takes, default, self._description(model, key)))
        is_nested = len(path) > 1 or (path and len(PAGES_OF_KEYS[page][2]) > 1)
        yield f"{'###' if is_nested else '##'} {self._places[model][1]}"
        yield inspect.cleandoc(model.__doc__ or "")
        yield _table(("key", "takes", "default", "meaning"), rows)
        for inner, inner_path in inner_groups:
            yield from self._group(inner, page, inner_path)

    def _heading(self, model: Model, page: str, key: str) -> str:
        """A heading for the key's table that no other on the page has, so that links can tell them apart."""
        if model in _NAMED_GROUPS:
            return _NAMED_GROUPS[model][1]
        earlier = sum(home == page and text.startswith(f"`{key}`") for home, text in self._places.values())
        return f"`{key}`, form {earlier + 1}" if earlier else f"`{key}`"

    def _type_words(self, kind: Any, limits: Sequence[Any], page: str, *, several: bool = False) -> str:
        """What a key takes, in words, or a list's items if `several`. Its description has its shorthands."""
        return _one_of(list(self._alternatives(kind, limits, page, several)))

    def _alternatives(self, kind: Any, limits: Sequence[Any], page: str, several: bool) -> Iterator[str]:
        origin, parts = get_origin(kind), get_args(kind)
        if origin is Annotated:
            yield from self._alternatives(parts[0], [*limits, *parts[1:]], page, several)
        elif origin in (Union, UnionType):
            for part in parts:
                yield from self._alternatives(part, limits, page, several)
        elif origin is Literal:
            yield from (f"`{word}`" for word in parts)
        elif origin is tuple:
            size = "" if parts[-1] is ... else f"{len(parts)} "
            items = self._type_words(parts[0], [], page, several=True)
            yield f"{'lists' if several else 'a list'} of {size}{items}"
        elif origin is dict:
            yield f"names, each with {self._type_words(parts[1], [], page)}"
        elif kind is NoneType:
            yield "`null`"
        elif kind in self._places:
            home, heading = self._places[kind]
            anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            ordinary = "groups of keys" if several else "a group of keys"
            words = _NAMED_GROUPS[kind][0] if kind in _NAMED_GROUPS else ordinary
            yield f"[{words}]({'' if home == page else home}#{anchor})"
        else:
            one, many = _TYPE_WORDS.get(kind, ("what its meaning says", "what its meaning says"))
            yield f"{many if several else one} {_range_words(limits)}".strip()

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
        return "the group's defaults" if isinstance(value, BaseModel) else _as_yaml(value)

    def _python_api(self) -> Iterator[str]:
        yield "# Python API"
        yield (
            "This page lists the public functions and classes, which you reach with `import qmle`. Whatever "
            "is not listed here is private and may change, as is every submodule of `qmle`. For examples, "
            "see docs/how-to/python.md. `qmle.__version__` holds the version."
        )
        public = [getattr(qmle, name) for name in qmle.__all__]
        yield "## Functions"
        functions = filter(inspect.isfunction, public)
        for function in sorted(functions, key=lambda each: _FUNCTIONS.split().index(each.__name__)):
            prose, arguments = split_docstring(inspect.getdoc(function) or "")
            yield f"### `qmle.{function.__name__}`"
            yield f"```python\nqmle.{function.__name__}{_signature(function)}\n```"
            yield prose
            yield _table(("argument", "meaning"), [(f"`{name}`", words) for name, words in arguments.items()])
        yield "## Classes"
        yield from self._classes(filter(inspect.isclass, public), prefix="qmle.")
        yield "## Parts of results and comparisons"
        yield "qmle returns these objects, mostly as attributes of a result. You never build them yourself."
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
    yield (
        "This page lists every command with its arguments. `qmle COMMAND --help` prints the same, except "
        "that `qmle workflow --help` prints Snakemake's help. `qmle --version` prints the version."
    )
    yield _table(
        ("command", "what it does"),
        [(f"[`qmle {name}`](#qmle-{name})", summary) for name, summary in summaries.items()],
    )
    for name, command in commands.choices.items():
        actions = [action for action in command._actions if action.dest != "help"]
        needed = [_spelled(action) for action in actions if action.required or not action.option_strings]
        options = ["[OPTIONS]"] if len(needed) < len(actions) or not actions else []
        yield f"## `qmle {name}`"
        yield inspect.cleandoc(command.description)
        yield f"```text\n{' '.join(['qmle', name, *needed, *options])}\n```"
        rows = [
            (f"`{_spelled(action)}`", f"{action.help[0].upper()}{action.help[1:]}.") for action in actions
        ]
        yield _table(("argument", "meaning"), rows)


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


def _bounds(limits: Sequence[Any]) -> Iterator[tuple[str, str]]:
    """The sign and the number of each bound among a field's limits."""
    for limit in limits:
        yield from _bounds(getattr(limit, "metadata", []))
        for name, sign in _LIMIT_SIGNS.items():
            if math.isfinite(bound := getattr(limit, name, math.inf)):
                yield sign, f"{bound:.12g}"


def _range_words(limits: Sequence[Any]) -> str:
    bounds = dict(_bounds(limits))
    if bounds.keys() == {"≥", "≤"}:
        return f"from {bounds['≥']} to {bounds['≤']}"
    return " and ".join(f"{sign} {number}" for sign, number in bounds.items())


def _one_of(choices: Sequence[str]) -> str:
    """Alternatives as a phrase, such as "a, b or c"."""
    *others, last = choices
    if not others:
        return last
    # After a long alternative, a comma shows where it ends.
    comma = "," if " " in others[-1] else ""
    return f"{', '.join(others)}{comma} or {last}"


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
        lambda path: f"[{_link_words(path[1])}]({os.path.relpath(ROOT / path[1], FOLDER)}{path[2] or ''})",
        text,
    )


def _link_words(path: str) -> str:
    """The title of a page of the manual, or the path of any other file."""
    file = ROOT / path
    is_page = path.startswith("docs/") and file.suffix == ".md" and file.exists()
    title = re.search(r"^# (.*)", file.read_text(encoding="utf-8"), re.MULTILINE) if is_page else None
    return title[1] if title else path
