"""The lock file pins all that pyproject.toml asks for. `make lock` brings it up to date."""

import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.conftest import ROOT


def test_every_library_is_pinned_to_a_version_that_is_allowed():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]  # an index option would raise
    assert not any(pin.url for pin in pins)
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = file["project"]
    lists = [
        file["build-system"]["requires"],
        project["dependencies"],
        *project["optional-dependencies"].values(),
    ]
    for wanted in (Requirement(line) for lines in lists for line in lines):
        name = canonicalize_name(wanted.name)
        versions = [str(pin.specifier).removeprefix("==") for pin in pins if pin.name == name]
        assert versions and all(version in wanted.specifier for version in versions), (
            f"{wanted}: run make lock"
        )
