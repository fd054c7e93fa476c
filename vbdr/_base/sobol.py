"""The first points of Sobol's sequence."""

import numpy as np
from jaxtyping import Int

SIZE = 128

# Joe and Kuo's (2008) direction numbers, seven to a dimension. SciPy has them for many more, but
# importing `scipy.stats` takes longer than compiling a prediction does.
_DIRECTIONS = bytes.fromhex(
    "402010080402014060507844665540603048742e47406010287c3a51402010587c6e3d4020301864122b"
    "406050682c4a1f4020502844120940205028146a35402070584c4a454020500804364f402010182c564b"
    "406050287c4671406030481c622140201078542a4d406010686c6223402010781c0a7b4060107834321b"
    "402050284c7a57406070585c1e6740607068341e45402030681c463f406050480432354060106824466b"
    "406010286c7a1f402050584c523d406050180c1a45402070680426014060702834263b40203048643a29"
    "406050685c023740607018347611"
)


def cells(dimension: int) -> Int[np.ndarray, "points K"]:
    """`SIZE` points, each coordinate as a multiple of 1 / `SIZE`."""
    directions = np.frombuffer(_DIRECTIONS, np.uint8).reshape(-1, 7)
    if dimension > len(directions):
        from scipy.stats import qmc

        return (qmc.Sobol(dimension, scramble=False).random(SIZE) * SIZE).astype(int)
    gray_code = np.arange(SIZE) ^ (np.arange(SIZE) >> 1)
    bits = gray_code[:, None, None] >> np.arange(7) & 1
    return np.bitwise_xor.reduce(bits * directions[:dimension], axis=2)
