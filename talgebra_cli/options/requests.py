"""The given options as the small, complete requests that the layers below take."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import METHODS, Settings
from talgebra_cli.errors import UsageError
from talgebra_cli.images.model import ReadOptions
from talgebra_cli.jobs.pipeline.destination import OutputRequest
from talgebra_cli.jobs.pipeline.inputs import InputRequest
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.jobs.pipeline.reporting import ReportRequest
from talgebra_cli.jobs.pipeline.run import Job
from talgebra_cli.options.definitions import METHOD, RANKS, Given
from talgebra_cli.runtime.resources import Resources

Request = TypeVar("Request")

_DEFAULT_SWEEP = ("hosvd", "thosvd")


def build(kind: type[Request], given: Given, **others: Any) -> Request:
    """A request from the options that have its fields' names, and from `others`."""
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in names if name in given} | others)


def reading(given: Given) -> InputRequest:
    return InputRequest(build(ReadOptions, given), given.get("peak"))


def writing(given: Given) -> OutputRequest:
    return build(OutputRequest, given)


def reporting(given: Given) -> ReportRequest:
    return build(ReportRequest, given, figure=given.get("preview") or given.get("plot"))


def resources(given: Given) -> Resources:
    return build(Resources, given)


def ranks(given: Given) -> RankRequest:
    return RankRequest.of(*map(given.get, RANKS))


def settings(given: Given) -> Settings:
    return Settings.of(**{name: given[name] for name in METHOD if name in given})


def sweep_settings(given: Given) -> list[Settings]:
    """A sweep's methods. --nbhd and the learned transform go to those that can take them."""
    if "method" in given and "methods" in given:
        raise UsageError("give either --method or --methods")
    names = [given["method"]] if "method" in given else given.get("methods", _DEFAULT_SWEEP)
    takes_nbhd = any(METHODS[name].nbhd for name in names)
    learns = given.get("transform") == "learned" and any(METHODS[n].is_horizontal for n in names)
    methods = {}
    for name in names:
        own = {**given, "method": name}
        if takes_nbhd and not METHODS[name].nbhd:
            own["nbhd"] = None
        if learns and not METHODS[name].is_horizontal:
            own["transform"] = None
        method = settings(own)
        methods[method.name] = method
    return list(methods.values())


def remarks(given: Given, methods: Sequence[Settings]) -> list[str]:
    """Notes on options that have no effect under these methods."""
    is_set = given.get("iterations") or "tolerance" in given
    is_idle = is_set and not any(method.iterations for method in methods)
    return ["--iterations and --tolerance have no effect without --optimize"] if is_idle else []


def job(operation: Operation[Any], name: str, given: Given, stem: str | None = None) -> Job:
    """One operation on one input. `stem` replaces the default name of the output."""
    parts = reading(given), writing(given), reporting(given), resources(given)
    return Job(operation, name, *parts, given.get("tile"), stem)
