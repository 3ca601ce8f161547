"""Compiles the modules that `edge.compiled` lists: as a step of the wheel's build, or when run in a checkout.

Without a C compiler and Python's headers the install goes on, and the same code runs as Python.
"""

import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import BaseError, CCompilerError

ROOT = Path(__file__).resolve().parent
COMPILED = runpy.run_path(str(ROOT / "edge" / "compiled.py"))
JOB_BYTES = 400e6  # of memory for each compiler, so that a Pi Zero runs one at a time
# Cython runs in a process of its own, so that its memory is free again when the C compiler starts.
# Its scanner's table for names outside ASCII would take 140 MB, and the sources have no such names.
TRANSLATE = f"""
import sys
from Cython.Build import cythonize
from Cython.Compiler import Lexicon

Lexicon.unicode_start_ch_any = Lexicon.unicode_continuation_ch_any = "_"
Lexicon.unicode_start_ch_range, Lexicon.unicode_continuation_ch_range = "AZaz", "09"
cythonize(sys.argv[2:], build_dir=sys.argv[1], compiler_directives={COMPILED["DIRECTIVES"]}, quiet=True)
"""


def _jobs():
    if not hasattr(os, "sysconf"):
        return 1
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(1, min(os.cpu_count() or 1, int(memory / JOB_BYTES)))


def _compile(extensions, work):
    """The built files, by module name."""
    command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = str(work)
    command.parallel = _jobs()
    command.ensure_finalized()
    command.run()
    return {each.name: Path(command.get_ext_fullpath(each.name)) for each in extensions}


def build(work, target):
    """All modules or none, since they rely on each other's layout. Returns whether `target` holds them."""
    sources = {name: source.relative_to(ROOT) for name, source in COMPILED["sources"]().items()}
    extensions = [
        Extension(
            name,
            [str(work / source.with_suffix(".c"))],
            [np.get_include()],
            extra_compile_args=[] if sys.platform == "win32" else COMPILED["FLAGS"][source.suffix],
        )
        for name, source in sources.items()
    ]
    work.mkdir(exist_ok=True)
    (work / "probe.c").write_text("#include <Python.h>\nPyMODINIT_FUNC PyInit_probe(void) { return 0; }\n")
    try:
        with chdir(ROOT):
            _compile([Extension("probe", [str(work / "probe.c")])], work)  # Cython's part takes a minute
            subprocess.run([sys.executable, "-P", "-c", TRANSLATE, work, *sources.values()], check=True)
            files = _compile(extensions, work)
    except (BaseError, CCompilerError) as error:
        print(f"Nothing is compiled, so padgate runs slower: {error}", file=sys.stderr)
        return False
    partial = target.with_name("partial")
    partial.mkdir(parents=True)
    for name, file in files.items():
        shutil.copy(file, partial / f"{name.rpartition('.')[0]}.{file.name}")
    partial.rename(target)
    return True


def build_in_place(work):
    if COMPILED["folder"]().exists():
        return True
    shutil.rmtree(COMPILED["BUILDS"], ignore_errors=True)
    # Cython and setuptools keep their earlier files by date, and would miss a change of flags.
    recipe, stamp = repr((COMPILED["DIRECTIVES"], COMPILED["FLAGS"])), work / "flags"
    if not stamp.exists() or stamp.read_text() != recipe:
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir()
        stamp.write_text(recipe)
    return build(work, COMPILED["folder"]())


class Hook(BuildHookInterface):
    def initialize(self, version, build_data):
        self._work = tempfile.TemporaryDirectory()
        work, folder = Path(self._work.name), COMPILED["folder"]()
        if os.environ.get("PADGATE_COMPILED") == "0":
            return
        if version == "editable":
            build_in_place(work)
            return
        # The installer runs as root, and must leave nothing in the checkout.
        built = folder if folder.exists() else work / "built"
        if built.exists() or build(work, built):
            build_data["force_include"][str(built)] = folder.relative_to(ROOT).as_posix()
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version, build_data, artifact_path):
        self._work.cleanup()


if __name__ == "__main__":
    sys.exit(not build_in_place(ROOT / "build"))
