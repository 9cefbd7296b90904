"""What earlier releases stored, under today's names. Nothing else knows of those releases."""

from typing import Any

from neuralpolar.checks import Config, target_of

# A capture's reader as the first releases named it. It took no delay unless told.
_FORMER_READER = "neuralpolar.io.capture_file.load_capture"
# The keys that a channel's description may lack, with the values that it then means.
_RATIO_KEYS = {"esn0_db": None, "mean_power": None}
LATER_CHANNEL_KEYS: dict[str, Config] = {
    f"neuralpolar.channels.{name}": keys
    for names, keys in (
        (["InsertionDeletion"], {"bits_per_symbol": 1, "reads": 1}),
        (["AWGN", "Multipath"], {"esn0_db": None}),
        (["PAM", "PSK", "QAM", "Rayleigh"], _RATIO_KEYS),
    )
    for name in names
}


def upgraded(config: Any) -> Any:
    """Upgrade a stored description of a channel. Any other value comes back as it is."""
    if (target := target_of(config) or "") == _FORMER_READER:
        return {"delay": 0, **config, "_target_": "neuralpolar.Capture.read"}
    return config | (LATER_CHANNEL_KEYS.get(target, {}) | config) if target else config


def without_later_keys(config: Config) -> Config:
    """A channel's description as a stored comparison has hashed it."""
    return {key: v for key, v in config.items() if key not in _RATIO_KEYS or v is not None}


def upgraded_group(group: str, stored: Config, defaults: Config) -> Config:
    """Upgrade a config group of a stored run. A key of a later release gets today's default."""
    return defaults | stored if group in ("code", "trainer") else upgraded(stored)


def upgraded_comparison(result: Config) -> Config:
    """Upgrade a comparison's result.json, which may lack the keys that are added here."""
    rows = [{"backend": ""} | row for row in result["results"]]
    added = {"crc_lengths": [0] * len(rows), "complete": "unfinished" not in result}
    return added | result | {"results": rows}
