"""Tests of what Tutti leaves out by design. They still run, and the first of the two figures counts them."""

_REASONS = {
    "selftests": {
        "hugetlb pools": "vm/compaction_test vm/hugepage-mmap vm/hugepage-mremap vm/hugepage-shm "
        "vm/hugepage-vmemmap vm/hugetlb-madvise vm/thuge-gen",
        "KSM": "vm/ksm_tests",
        "khugepaged": "vm/khugepaged",
        "protection keys": "vm/protection_keys",
        "secret memory": "vm/memfd_secret",
        "soft-dirty bits": "vm/soft-dirty",
        "userfaultfd": "vm/userfaultfd",
    },
    "stress-ng": {
        "disk file systems": "fiemap verity",
        "namespaces": "bind-mount",
        "ptrace": "vm-segv",
        "swap": "swap",
        "userfaultfd": "userfaultfd",
    },
}


def reason(suite: str, test: str) -> str | None:
    """Why a test is taken out of the count, if it is."""
    return next((why for why, tests in _REASONS.get(suite, {}).items() if test in tests.split()), None)
