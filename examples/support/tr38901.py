"""3GPP TR 38.901 channels from Sionna."""

import numpy as np

try:
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology, tr38901
except ImportError as error:
    raise SystemExit("This needs Sionna. Run `pip install '.[sionna]'` in the checkout.") from error

CARRIER = 3.5e9
RESOURCE_BLOCK = 12 * 30e3


def draw_channels(
    scenario: str, drops: int, antennas: int, users: int, blocks: int, seed: int
) -> np.ndarray:
    """Downlink channels `[drops, blocks, K, M]` with path loss, one for each resource block.

    The base station has a cross-polarised panel, and `scenario` is `"umi"`, `"uma"` or `"rma"`.
    """
    config.seed = seed
    rows = 1 if antennas <= 16 else antennas // 16
    arrays = {
        "bs_array": tr38901.PanelArray(
            rows, antennas // (2 * rows), "dual", "cross", "38.901", CARRIER
        ),
        "ut_array": tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER),
    }
    if scenario == "rma":
        model = tr38901.RMa(CARRIER, direction="downlink", **arrays)
    else:
        make = {"umi": tr38901.UMi, "uma": tr38901.UMa}[scenario]
        model = make(CARRIER, o2i_model="low", direction="downlink", **arrays)
    model.set_topology(*gen_single_sector_topology(drops, users, scenario))
    frequencies = (np.arange(blocks, dtype=np.float32) - blocks // 2) * np.float32(RESOURCE_BLOCK)
    response = cir_to_ofdm_channel(frequencies, *model(1, 1.0))
    return np.moveaxis(response.numpy()[:, :, 0, 0, :, 0], -1, 1)
