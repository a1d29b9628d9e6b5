"""What c/install gives, and the examples built against it."""

import re
import shutil
import subprocess
import sys
import tomllib
import uuid

import pytest
from toolchain import PROJECT, WARNINGS, Installation, listening, require, require_header, run

import shmpipe

HEADER = (PROJECT / "c/include/shmpipe.h").read_text()
# Each function's name and parameters.
FUNCTIONS = dict(re.findall(r"^\w[^;(/{]*?\b(shmpipe_\w+)\(([^;]*)\);", HEADER, re.MULTILINE))
PAINTED = f"painted {1920 * 1080}\n"


def files_in(prefix):
    return sorted((str(file.relative_to(prefix)), file.is_symlink()) for file in prefix.rglob("*"))


def dynamic_section(installation):
    require("readelf")
    return re.findall(r"\((?:SONAME|FLAGS_1)\).*", run("readelf", "--dynamic", installation.library))


def test_the_header_is_fresh_and_cargo_c_installs_the_same(installed, tmp_path):
    require("cargo-cinstall")
    run(PROJECT / "c/install", "/opt/shmpipe", timeout=None, DESTDIR=str(tmp_path))
    other = Installation(tmp_path / "opt/shmpipe")
    assert (other.prefix / "include/shmpipe.h").read_text() == HEADER, "run c/install --header"
    assert files_in(other.prefix) == files_in(installed.prefix)
    assert dynamic_section(other) == dynamic_section(installed)
    assert (
        other.flags("--libs", "--static", "shmpipe")[1:]
        == installed.flags("--libs", "--static", "shmpipe")[1:]
    )
    assert other.flags("--cflags", "shmpipe") == ["-I/opt/shmpipe/include"]


def test_the_library_exports_what_the_header_declares_and_no_more(installed):
    require("nm")
    exported = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", installed.library)
    assert sorted(exported.split()) == sorted(FUNCTIONS)
    assert re.search(r"libshmpipe\.so\.0\].*NODELETE", " ".join(dynamic_section(installed)))


def test_the_version_is_the_crates(installed):
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["package"]["version"]
    assert installed.flags("--modversion", "shmpipe") == [version]
    assert re.findall(r"#define SHMPIPE_(?:MAJOR|MINOR|PATCH) (\d+)", HEADER) == version.split(".")
    script = "import ctypes, sys; f = ctypes.CDLL(sys.argv[1]).shmpipe_version; f.restype = ctypes.c_char_p"
    assert run(sys.executable, "-c", f"{script}; print(f().decode())", installed.library).strip() == version


def test_every_function_survives_null(installed, tmp_path):
    calls = []
    for name, parameters in FUNCTIONS.items():
        call = f"{name}({', '.join('0' for each in parameters.split(',') if each != 'void')})"
        gives_result = re.search(rf"shmpipe_result\s+{name}\(", HEADER)
        calls.append(f"assert({call} == SHMPIPE_INVALID_ARGUMENT);" if gives_result else f"{call};")
    source = tmp_path / "null.c"
    source.write_text(
        "#include <assert.h>\n#include <shmpipe.h>\nint main(void) {\n" + "\n".join(calls) + "}\n"
    )
    run(installed.build(str(source)))


def test_the_header_compiles_as_c99(installed):
    run("cc", "-std=c99", *WARNINGS, "-fsyntax-only", "-xc", installed.prefix / "include/shmpipe.h")


@pytest.mark.parametrize(("example", "output"), [("echo.c", "hello\n"), ("paint.cpp", PAINTED)])
def test_an_example_builds_through_pkg_config(installed, example, output):
    assert run(installed.build(f"examples/{example}")) == output


@pytest.mark.parametrize("language", ["c", "cpp"])
def test_the_program_in_the_docs_runs(installed, tmp_path, language):
    [code] = re.findall(rf"```{language}\n(.*?)```", (PROJECT / "docs/c.md").read_text(), re.DOTALL)
    source = tmp_path / f"docs.{language}"
    source.write_text(code.replace('"render"', f'"shmpipe-test-{uuid.uuid4()}"'))
    run(installed.build(str(source)))


def test_the_examples_build_through_cmake(installed, tmp_path):
    require("cmake", "make", "c++")
    shutil.copytree(PROJECT / "c/examples", tmp_path, dirs_exist_ok=True)
    flags = [f"-DCMAKE_{language}_FLAGS={' '.join(WARNINGS)}" for language in ("C", "CXX")]
    run("cmake", "-B", "build", f"-DCMAKE_PREFIX_PATH={installed.prefix}", *flags, cwd=tmp_path)
    run("cmake", "--build", "build", cwd=tmp_path)
    assert [run(tmp_path / "build/echo"), run(tmp_path / "build/paint")] == ["hello\n", PAINTED]
    assert "libshmpipe" not in run("ldd", tmp_path / "build/echo")


def test_the_libuv_example_echoes_messages_larger_than_a_ring(installed):
    require_header("uv.h", "libuv1-dev")
    address = f"shmpipe-test-{uuid.uuid4()}"
    server = installed.build("examples/libuv_echo.c", "-luv")
    with listening(server, address), shmpipe.Client(address) as client:
        for message in (b"", b"small", bytes(range(256)) * 40_000, b"last"):
            client.send_bytes(message)
            assert client.recv_bytes() == message


@pytest.mark.parametrize("arguments", [[], [""], ["--prefix"], ["one", "two"]])
def test_install_wants_one_prefix(arguments, tmp_path):
    ran = subprocess.run([PROJECT / "c/install", *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr, list(tmp_path.iterdir())) == (2, "usage: c/install PREFIX\n", [])
