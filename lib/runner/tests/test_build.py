"""Nothing is rebuilt when nothing changed, and nothing stale is ever used."""

import subprocess

import pytest

from runner import build, paths
from runner.errors import SetupError


@pytest.fixture
def source(tmp_path, monkeypatch):
    root = tmp_path / "a b,'c\" é"
    (root / "usr/c").mkdir(parents=True)
    monkeypatch.setattr(paths, "ROOT", root)
    monkeypatch.setattr(paths, "TARGET", root / "target")
    yield root / "usr/c/answer.c"
    build._sources.cache_clear()


def build_afresh():
    """As a new run of run.py would."""
    build._sources.cache_clear()
    return build.program("answer")


def test_a_program_is_rebuilt_only_when_a_source_changes(source):
    source.write_text("int main(void) { return 7; }\n")
    assert build.program_names() == ["answer"]
    first = build_afresh().stat()
    assert build_afresh().stat().st_mtime_ns == first.st_mtime_ns
    source.write_text("int main(void) { return 42; }\n")
    assert subprocess.run([build_afresh()]).returncode == 42


def test_a_failed_build_shows_why_and_is_not_remembered(source, capsys):
    source.write_text("int main(void) { return 7; }\n")
    build_afresh()
    source.write_text("int main(void) { return no_such_name; }\n")
    for _ in range(2):
        with pytest.raises(SetupError, match="building answer failed"):
            build_afresh()
        assert "no_such_name" in capsys.readouterr().err
