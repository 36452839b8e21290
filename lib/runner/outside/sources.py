"""The suites that have to be compiled. Their sources come from Debian's archive, and stay in target/."""

import os
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .. import paths, process, setup, ui
from ..errors import SetupError

#: The interfaces of the Open POSIX suite that are about neither memory, threads, signals, timers, semaphores
#: nor scheduling.
_OTHER_SUBJECTS = ("aio_", "lio_", "mq_")
_LINUX = "linux-source-6.1"
_SELFTESTS = "tools/testing/selftests"
#: Files that are parts of other tests, a script's helper, and a stress that never ends.
_NOT_TESTS = ("vm_util", "write_to_hugetlbfs", "transhuge-stress")
#: Their Makefile's. One test also needs the numbers of the system calls, and skips itself without them.
_VM_FLAGS = ("-no-pie", "-mxsave", "-include", "sys/syscall.h", "-lnuma", "-lcap")


def posix(folder: Path, prefixes: tuple[str, ...]) -> None:
    """Builds the Open POSIX Test Suite's conformance tests whose names begin with one of `prefixes`."""
    source = folder / "source"
    if not source.is_dir():
        with paths.scratch() as scratch:
            archive = _source_archive("posixtestsuite", scratch)
            _extract(archive, source, [])
    interfaces = source / "conformance/interfaces"
    wanted: dict[str, Sequence[str | Path]] = {
        name: [file, f"-I{source / 'include'}", f"-I{file.parent}"]
        for file in sorted(interfaces.glob("*/[0-9]*-[0-9]*.c"))
        if (name := f"{file.parent.name}/{file.stem}").startswith(prefixes)
        and not name.startswith(_OTHER_SUBJECTS)
        and "buildonly" not in name
    }
    _compile(folder, wanted, ["-std=gnu99", "-fcommon", "-lrt", "-lm"])


def selftests(folder: Path, prefixes: tuple[str, ...]) -> None:
    """Builds Linux's self-tests of memory and futexes, likewise."""
    for header, package in (("numa.h", "libnuma-dev"), ("sys/capability.h", "libcap-dev")):
        setup.file([Path("/usr/include", header)], package)
    source = folder / "source"
    if not source.is_dir():
        with paths.scratch() as scratch:
            setup.apt_update()
            process.run(["apt-get", "download", _LINUX], f"fetching {_LINUX}", cwd=scratch)
            process.run(["dpkg-deb", "--extract", *scratch.glob("*.deb"), scratch], f"unpacking {_LINUX}")
            parts = [f"{_SELFTESTS}/{part}" for part in ("vm", "futex", "kselftest.h", "kselftest_harness.h")]
            members = [f"{_LINUX}/{part}" for part in (*parts, "mm/gup_test.h", "include/vdso/time64.h")]
            _extract(scratch / f"usr/src/{_LINUX}.tar.xz", source, members)
    tests = source / _SELFTESTS
    wanted: dict[str, Sequence[str | Path]] = {}
    for file in sorted(tests.glob("vm/*.c")):
        wanted[f"vm/{file.stem}"] = [file, tests / "vm/vm_util.c", f"-I{source}", *_VM_FLAGS]
    for file in sorted(tests.glob("futex/functional/*.c")):
        wanted[f"futex/{file.stem}"] = [file, f"-I{tests}", f"-I{tests / 'futex/include'}", "-D_GNU_SOURCE"]
    chosen = (name for name in wanted if name.startswith(prefixes) and not name.endswith(_NOT_TESTS))
    _compile(folder, {name: wanted[name] for name in chosen}, ["-O1"])


def _source_archive(package: str, scratch: Path) -> Path:
    """Fetches a source package, with lists of our own that are made from the machine's."""
    question = ["apt-get", "indextargets", "--format", "$(REPO_URI) $(RELEASE)", "Label: Debian"]
    if not process.ask(question):
        setup.apt_update()
    if not (archives := process.ask(question)):
        raise SetupError(f"apt knows no Debian mirror to fetch {package} from")
    (scratch / "lists/partial").mkdir(parents=True)
    (scratch / "sources.list").write_text(f"deb-src {archives.splitlines()[0]} main\n")
    settings = {
        "Dir::Etc::SourceList": scratch / "sources.list",
        "Dir::Etc::SourceParts": os.devnull,
        "Dir::State::Lists": scratch / "lists",
        "Dir::Cache::pkgcache": "",
        "Dir::Cache::srcpkgcache": "",
    }
    apt = ["apt-get", *(f"-o{key}={value}" for key, value in settings.items())]
    process.run([*apt, "update"], "fetching the list of Debian's sources")
    process.run([*apt, "source", "--download-only", package], f"fetching {package}", cwd=scratch)
    return next(scratch.glob("*.orig.tar.*"))


def _extract(archive: Path, folder: Path, members: Sequence[str]) -> None:
    """Unpacks what is in an archive's one folder. `folder` appears only once it is whole."""
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    process.run(
        ["tar", "-xf", archive, "--strip-components=1", "-C", partial, *members], f"unpacking {archive.name}"
    )
    partial.rename(folder)


def _compile(folder: Path, wanted: Mapping[str, Sequence[str | Path]], flags: Sequence[str]) -> None:
    """Makes each program in bin/, once. One that does not compile can run on neither kernel, and is named."""
    gcc = setup.tool("gcc", "gcc", "libc6-dev")

    def build(name: str) -> None:
        program, refusal = folder / "bin" / name, folder / "unbuilt" / name
        for file in (program, refusal):
            file.parent.mkdir(parents=True, exist_ok=True)
        if process.ask([gcc, "-w", "-pthread", "-o", program, *wanted[name], *flags]) is None:
            refusal.touch()

    missing = [
        name for name in wanted if not any((folder / part / name).exists() for part in ("bin", "unbuilt"))
    ]
    if missing:
        ui.say(f"compiling {len(missing)} tests")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(build, missing))
    if unbuilt := [name for name in wanted if (folder / "unbuilt" / name).exists()]:
        ui.say(f"these do not compile here: {' '.join(unbuilt)}")
