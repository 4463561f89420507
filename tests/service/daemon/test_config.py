import pytest

from support import ROOT
from todpack.codec import InputError
from todpack.codec.internal import floor_bands
from todpack.service._daemon.config import GroundConfig, UplinkConfig
from todpack.service._daemon.metrics import ALARMS

LEAST = {"spool": "spool", "ground": "tcp://127.0.0.1:5556"}


def test_flags_override_the_environment_which_overrides_the_file(tmp_path, monkeypatch):
    file = tmp_path / "uplink.toml"
    file.write_text('bits = 4\nname = "file"\nspool_limit = "2GB"\nlink_rate = "1Mbit/s"')
    monkeypatch.setenv("TODPACK_UPLINK_NAME", "environment")
    monkeypatch.setenv("TODPACK_UPLINK_LINK_RATE", "2Mbit/s")
    monkeypatch.setenv("TODPACK_UPLINK_MAX_NOISE", "2%")
    config = UplinkConfig.load(file, {**LEAST, "link_rate": "100kbit/s", "name": None})
    assert (config.spool_limit, config.name, config.link_rate) == (2e9, "environment", 1e5)
    assert config.settings_for("w1").label == "budget-2%"
    assert UplinkConfig.load(file, {**LEAST, "lossless": True}).settings_for("w1").lossless


def test_each_stream_may_have_its_own_codec(tmp_path):
    file = tmp_path / "uplink.toml"
    file.write_text(
        "bits = 2\nframe_samples = 512\n[streams]\n'w*' = 'plain-4'\nw1 = {max_noise = '1%'}\n"
        "slow = {frame_samples = 64}\nw2 = 'lossless'"
    )
    config = UplinkConfig.load(file, {**LEAST, "streams": {"w2": "budget-0.5%"}})
    chosen = [config.settings_for(name) for name in ("w1", "w2", "w3", "slow", "other")]
    assert [(settings.label, settings.frame_samples) for settings in chosen] == [
        ("budget-1%", 512),
        ("budget-0.5%", 512),
        ("plain-4", 512),
        ("default-2", 64),
        ("default-2", 512),
    ]


def test_each_setting_comes_from_the_first_table_that_gives_it(tmp_path, monkeypatch):
    file = tmp_path / "uplink.toml"
    file.write_text(
        "quota = '1GB/h'\n[streams]\nhk1 = {frame_samples = 512}\nhk2 = {}\nlog = 'lossless'\n"
        "hk3 = {bits = 4, frame_samples = 128}\n'hk*' = 'lossless'\n'h*' = {frame_samples = 64}"
    )
    monkeypatch.setenv("TODPACK_UPLINK_STREAMS", '{"log": {"frame_samples": 32}}')
    config = UplinkConfig.load(file, {**LEAST, "streams": {"hk3": "plain-2"}})
    assert [
        (settings.label, settings.frame_samples, config.shares_level(name))
        for name in ("hk1", "hk2", "hk3", "hk4", "log")
        for settings in [config.settings_for(name)]
    ] == [
        ("lossless", 512, False),
        ("budget-10%", None, True),
        ("plain-2", 128, False),
        ("lossless", 64, False),
        ("lossless", 32, False),
    ]


@pytest.mark.parametrize(
    ("below", "switch", "label"),
    [
        ("lossless = true", "plain", "lossless"),
        ("lossless = true", "lossless", "default-3"),
        ("max_noise = '0.1%'", "plain", "budget-0.1%"),
        ("max_noise = '0.1%'", "lossless", "budget-0.1%"),
        ("bits = 4\nplain = true", "plain", "default-4"),
    ],
)
def test_a_false_switch_cancels_only_itself(tmp_path, monkeypatch, below, switch, label):
    file, table = tmp_path / "uplink.toml", f"[streams]\nhk1 = {{{switch} = false}}"
    for text in (f"{below}\n{table}", f"{table}\n[streams.'hk*']\n{below}"):
        file.write_text(text)
        assert UplinkConfig.load(file, LEAST).settings_for("hk1").label == label
    file.write_text(below)
    monkeypatch.setenv(f"TODPACK_UPLINK_{switch.upper()}", "false")
    assert UplinkConfig.load(file, LEAST).settings_for("hk1").label == label


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"spool": None}, "give --spool"),
        ({"ground": None}, "either --ground or --pickup"),
        ({"pickup": "out"}, "either --ground or --pickup"),
        ({"ingest": "5555"}, "not an endpoint"),
        ({"link_rate": "50"}, "like 50Mbit/s"),
        ({"link_rate": "50MB/s"}, "like 50Mbit/s"),
        ({"link_rate": "50MBps"}, "like 50Mbit/s"),
        ({"max_noise": "1"}, "ambiguous"),
        ({"bits": 3, "lossless": True}, "choose one"),
        ({"streams": {"w1": {"bits": 9}}}, "from 1 to 8"),
        ({"streams": {"w1": "zip"}}, "names no codec"),
        ({"spool_limt": "1GB"}, "spool_limt is not a setting: write spool_limit"),
        ({"streams": {"w1": {"lossles": True}}}, "w1.lossles is not a setting: write lossless"),
        ({"zzz": 1}, "zzz is not a setting: see Settings"),
        ({"streams": {"w1": 3}}, "3 is no codec: write it like"),
        ({"bits": True}, "bits: it is no switch"),
        ({"flush_after": True}, "flush_after: it is no switch"),
        ({"streams": {"w1": {"priority": True}}}, "priority: it is no switch"),
        ({"threads": 0}, r"threads cannot be 0 \(.* 1\): correct it"),
        ({"band": [0.1]}, r"band.1 cannot be \[0.1\]"),
        ({"metrics": "http"}, "like 9101"),
        ({"key": "pole.key_secret"}, "protects nothing"),
        ({"marker": ".tpk"}, "another suffix"),
    ],
)
def test_a_bad_setting_is_named(flags, message):
    with pytest.raises(InputError, match=message):
        UplinkConfig.load(None, {**LEAST, **flags})


def test_bad_files_variables_and_folders_are_named(tmp_path, monkeypatch):
    (tmp_path / "bad.toml").write_text("archive: x")
    with pytest.raises(InputError, match="not valid TOML"):
        GroundConfig.load(tmp_path / "bad.toml", {})
    with pytest.raises(InputError, match=r"absent\.toml .*: check --config"):
        GroundConfig.load(tmp_path / "absent.toml", {})
    with pytest.raises(InputError, match="inside the archive"):
        GroundConfig.load(None, {"archive": tmp_path, "inbox": tmp_path / "in"})
    monkeypatch.setenv("TODPACK_GROUND_ARCHIV", "x")
    with pytest.raises(InputError, match="TODPACK_GROUND_ARCHIV is not a setting"):
        GroundConfig.load(None, {})


def test_the_manual_has_every_setting_and_alarm():
    manual = (ROOT / "docs/operations.md").read_text()
    names = [*UplinkConfig.model_fields, *GroundConfig.model_fields]
    names += [*ALARMS["uplink"], *ALARMS["ground"]]
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_a_file_saved_on_windows(tmp_path):
    file = tmp_path / "uplink.toml"
    file.write_text('name = "pôle"\nbits = 4\n', "utf-8-sig", newline="\r\n")
    assert UplinkConfig.load(file, LEAST).name == "pôle"
    for encoding in ("utf-16", "cp1252"):
        file.write_text('name = "pôle"', encoding)
        with pytest.raises(InputError, match="save it as UTF-8"):
            UplinkConfig.load(file, LEAST)


def test_only_a_stated_band_confines_the_floor(tmp_path):
    file = tmp_path / "uplink.toml"
    file.write_text("[streams]\nw1 = {band = [0.1, 0.25]}\nw2 = 'budget-1%'")
    for band, lowest in ((None, [0.1, 0.004, 0.004]), ((0.1, 0.25), [0.1, 0.1, 0.1])):
        config = UplinkConfig.load(file, {**LEAST, "band": band})
        assert [floor_bands(config.settings_for(n).band)[0] for n in ("w1", "w2", "w3")] == lowest


def test_a_quota_is_shared_by_the_streams_without_a_codec(tmp_path):
    file = tmp_path / "uplink.toml"
    file.write_text(
        "quota = '1GB/h'\nquota_window = 7200\nmax_noise = '5%'\n[streams]\n"
        "hk1 = {priority = 2}\n'hk*' = {lossless = true, priority = 1}\n"
        "slow = {frame_samples = 64, priority = -1}\nw1 = {bits = 2, priority = 3}"
    )
    config = UplinkConfig.load(file, {**LEAST, "streams": {"w1": "budget-1%"}})
    assert (config.window_quota, config.ceiling) == (2e9, 0.05)
    assert [
        (config.settings_for(name, 0.02).label, config.shares_level(name), config.priority_of(name))
        for name in ("hk1", "hk2", "slow", "w1", "other")
    ] == [
        ("lossless", False, 2),
        ("lossless", False, 1),
        ("budget-2%", True, -1),
        ("budget-1%", False, 3),
        ("budget-2%", True, 0),
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"quota": "80"}, "write it like 150GB/day"),
        ({"quota": "80GB/day", "bits": 3}, "chooses the noise itself"),
        ({"quota": "1MB/day", "quota_window": 60}, "only 694 bytes"),
        ({"keep_limit": "1TB"}, "add --keep"),
        ({"keep": "."}, "overlaps the spool"),
        ({"keep": "spool/outbox/kept"}, "overlaps the spool"),
        ({"streams": {str(n): {"priority": n} for n in range(9)}}, "too many priorities"),
        ({"streams": {"hk": {"priority": "high"}}}, "priority"),
    ],
)
def test_a_bad_quota_keep_or_priority_is_named(flags, message):
    with pytest.raises(InputError, match=message):
        UplinkConfig.load(None, {**LEAST, **flags})
