"""The file format goes by tags, whatever the code's names are."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import zipfile

import numpy as np
import pytest

import vbdr
from tests.fixtures.cases import LabelledGate
from vbdr.engine.rules import training
from vbdr.extend import Pytree
from vbdr.storage import registry

pytestmark = pytest.mark.quick

NEVER_STORED = {"Rows", "Start", "Task", "Fallback", "Run", "Trial", "_ClosedForm", "_PlainMixture"}
NEVER_STORED |= {"Grid", "PilotSearch", "Proposal", "Components", "BoundedComponents"}
NEVER_STORED |= {"CountComponents", "FamilyComponents", "JaxDensity", "Remembering", "Target"}
NEVER_STORED |= {"_OnHost", "Box"}
# These occur only in a state that also holds an optimiser's.
NEVER_STORED |= {"NoisyMemory", "NetworkMemory", "Schedule", "Progress"}
NEVER_STORED |= {"NeuralSums", "CalibrationSums", "LineSums"}


def pytree_classes():
    for found in pkgutil.walk_packages(vbdr.__path__, "vbdr."):
        for value in vars(importlib.import_module(found.name)).values():
            ours = inspect.isclass(value) and value.__module__ == found.name
            if ours and issubclass(value, Pytree) and value is not Pytree:
                yield value


def test_every_class_and_field_has_a_tag():
    stored = [c for c in pytree_classes() if not inspect.isabstract(c) and c is not training.Member]
    tags = {registry.tag_of(cls): cls for cls in stored if cls.__name__ not in NEVER_STORED}
    assert set(tags) == set(registry.FIELDS)
    for tag, cls in tags.items():
        assert registry.class_of(tag) is cls
        assert list(registry.FIELDS[tag].values()) == [f.name for f in dataclasses.fields(cls)], tag


def test_a_file_holds_no_class_names_but_the_users_own(tmp_path):
    vbdr.save(vbdr.MixtureOfExperts(2, LabelledGate()), tmp_path / "file")
    with zipfile.ZipFile(tmp_path / "file") as archive:
        header = archive.read("header.json").decode()
    assert json.loads(header)["content"]["fields"]["gate"]["tag"].endswith("cases.LabelledGate")
    assert [cls for cls in pytree_classes() if f'"{cls.__name__}"' in header] == []


def test_a_file_outlives_the_renaming_of_a_class_and_its_field(tmp_path, monkeypatch):
    vbdr.save(vbdr.DirichletGate(0.25), tmp_path / "file")

    class ConstantGate(Pytree):
        strength: np.ndarray

    place = (ConstantGate.__module__, "ConstantGate")
    monkeypatch.setattr(registry.importlib, "import_module", lambda _: module)
    module = type("Module", (), {"ConstantGate": ConstantGate})
    monkeypatch.setitem(registry._PLACES, "gate.dirichlet", place)
    monkeypatch.setitem(registry._TAGS, place, "gate.dirichlet")
    monkeypatch.setitem(registry.FIELDS, "gate.dirichlet", {"prior_concentration": "strength"})
    assert vbdr.load(tmp_path / "file").strength == 0.25


def test_a_users_class_must_be_imported_first(tmp_path):
    gate = type("Absent", (vbdr.DirichletGate,), {"__module__": "elsewhere"})
    vbdr.save(gate(), tmp_path / "file")
    gate.__module__ = "moved"
    with pytest.raises(ValueError, match=r"needs the class elsewhere\.Absent"):
        vbdr.load(tmp_path / "file")


def test_a_field_that_a_class_has_gained_takes_its_default(tmp_path):
    def define(**fields):
        body = {"__module__": "growing", "__annotations__": dict.fromkeys(fields, float)}
        return type("Part", (Pytree,), body | {n: v for n, v in fields.items() if v is not None})

    vbdr.save(define(size=None)(2.0), tmp_path / "file")
    later = define(size=None, rate=0.5)
    assert vars(vbdr.load(tmp_path / "file")) == vars(later(2.0, 0.5))
    for broken in ({"size": None, "rate": None}, {"rate": 0.5}):
        kept = define(**broken)
        with pytest.raises(ValueError, match=f"{kept.__name__} has the wrong fields"):
            vbdr.load(tmp_path / "file")
