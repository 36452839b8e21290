"""Installing: what is said, what is asked, and what happens where it cannot be done.

PATH holds only stand-ins that write down how they were called, so nothing is really installed.
"""

import pytest

from runner import paths, setup, toolchain, ui
from runner.errors import SetupError


@pytest.fixture
def tools(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(paths, "TARGET", tmp_path / "target")
    monkeypatch.setattr(setup.os, "geteuid", lambda: 0)
    monkeypatch.setattr(ui, "confirm", lambda _: True)
    monkeypatch.setattr(toolchain, "_DEBIAN_BIN", tmp_path / "debian/bin")
    forget_toolchains()
    yield folder
    forget_toolchains()


def forget_toolchains():
    toolchain.host.cache_clear()
    toolchain.bare_metal.cache_clear()


def stand_in(path, body=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\nPATH=/usr/bin:/bin\necho "$*" >> "$0.calls"\n{body}\n')
    path.chmod(0o755)


def calls(path):
    record = path.with_name(path.name + ".calls")
    return record.read_text() if record.exists() else ""


def rust(root, rustc, version="1.99.0"):
    stand_in(rustc, f'[ "$1" = --version ] && echo "rustc {version}" || echo "{root}"')
    stand_in(root / "bin/cargo")
    stand_in(rustc.with_name("cc"))


def test_a_missing_tool_is_named_and_installed(tools, capsys):
    stand_in(tools / "apt-get", f'[ "$1" = update ] || cp /bin/true "{tools}/widget"')
    assert setup.tool("widget", "widget-bin") == tools / "widget"
    assert "widget is missing: installing widget-bin" in capsys.readouterr().err
    before = calls(tools / "apt-get")
    assert before.startswith("update") and "install -y --no-install-recommends widget-bin" in before
    setup.tool("widget", "widget-bin")
    assert calls(tools / "apt-get") == before


def test_a_package_that_would_be_removed_is_named_first(tools, monkeypatch, capsys):
    stand_in(tools / "apt-get", "echo 'Remv old-widget [1.0]'")
    monkeypatch.setattr(ui, "confirm", lambda question: question != "go on?")
    with pytest.raises(SetupError, match="apt-get install"):
        setup.tool("widget", "widget-bin")
    assert "has to remove what conflicts with that: old-widget" in capsys.readouterr().err
    assert calls(tools / "apt-get").endswith("--simulate\n")


@pytest.mark.parametrize("why", ["declined", "not root", "apt fails"])
def test_where_it_cannot_install_it_gives_the_command(tools, monkeypatch, why):
    stand_in(tools / "apt-get", "exit 100")
    monkeypatch.setattr(ui, "confirm", lambda _: why != "declined")
    monkeypatch.setattr(setup.os, "geteuid", lambda: 1000 if why == "not root" else 0)
    sudo = "sudo " if why == "not root" else ""
    with pytest.raises(SetupError, match=f"&& {sudo}apt-get install -y --no-install-recommends widget-bin$"):
        setup.tool("widget", "widget-bin")
    real = [call for call in calls(tools / "apt-get").splitlines() if "--simulate" not in call]
    assert bool(real) == (why == "apt fails")


def test_without_apt_the_package_is_named(tools):
    with pytest.raises(SetupError, match="equivalent of: apt-get install widget-bin"):
        setup.tool("widget", "widget-bin")


@pytest.mark.parametrize(("answer", "agreed"), [("\n", True), ("Y\n", True), ("n\n", False), ("", False)])
def test_a_terminal_is_asked_first(monkeypatch, capsys, answer, agreed):
    monkeypatch.setattr(ui.os, "isatty", lambda _: True)
    monkeypatch.setattr(ui.sys.stdin, "readline", lambda: answer)
    assert ui.confirm("install it?") == agreed
    assert "install it? [Y/n]" in capsys.readouterr().err


def test_rustup_adds_the_targets_where_it_can(tools, tmp_path):
    rust(tmp_path / "own", tools / "rustc")
    libraries = tmp_path / "own/lib/rustlib" / toolchain.UEFI / "lib"
    stand_in(tools / "rustup", f'mkdir -p "{libraries}" && touch "{libraries}/libcore-0.rlib"')
    stand_in(tmp_path / "own/lib/rustlib" / toolchain.LINUX / "bin/rust-lld")
    chosen, flags = toolchain.bare_metal(toolchain.UEFI)
    assert calls(tools / "rustup") == f"target add {toolchain.NONE} {toolchain.UEFI}\n"
    assert chosen.root == tmp_path / "own"
    assert [flag.rpartition("/")[2] for flag in flags] == ["rust-lld"]


def test_debians_rust_builds_core_once_where_rustup_cannot(tools, tmp_path):
    rust(tmp_path / "own", tools / "rustc")
    rust(tmp_path / "debian", tmp_path / "debian/bin/rustc")
    stand_in(tools / "rustup", "exit 1")
    stand_in(tools / "lld")
    stand_in(tools / "apt-get", f'mkdir -p "{tmp_path}/debian/lib/rustlib/src/rust/library/core"')
    for _ in range(2):
        forget_toolchains()
        chosen, flags = toolchain.bare_metal(toolchain.NONE)
    assert "rustc-web cargo-web rust-web-src" in calls(tools / "apt-get")
    assert calls(tmp_path / "debian/bin/cargo").count("-Zbuild-std=core,alloc") == 1
    assert chosen.root == tmp_path / "debian"
    assert flags[-2].startswith(f"--sysroot={tmp_path}/target/sysroot/")
    assert flags[-1] == f"-Clinker={tools}/lld"
    assert "RUSTC_BOOTSTRAP" not in chosen.environment(*flags)


def test_a_rust_that_is_too_old_is_passed_over(tools, tmp_path):
    rust(tmp_path / "own", tools / "rustc", "1.63.0")
    rust(tmp_path / "debian", tmp_path / "debian/bin/rustc")
    assert toolchain.host().root == tmp_path / "debian"
