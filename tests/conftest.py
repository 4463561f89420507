from collections import Counter, defaultdict

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_terminal_summary(terminalreporter):
    """List what was skipped under each reason. A reason should end with its remedy."""
    skipped = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", []):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if reason.startswith("could not import"):  # The words of pytest.importorskip.
            reason = f"{reason.partition(':')[0]}: pip install '.[all]'"
        skipped[reason][report.nodeid.partition("::")[0]] += 1
    if skipped:
        terminalreporter.section("skipped", yellow=True)
    for reason, files in sorted(skipped.items()):
        terminalreporter.line(reason)
        for file, count in sorted(files.items()):
            terminalreporter.line(f"    {count} in {file}")
