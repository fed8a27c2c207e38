"""One name for several readings."""

import os
import re
from typing import Any


def stem(names: list[str]) -> str:
    """What names such as `sbp1` and `sbp2`, or `first_sbp` and `second_sbp`, have in common.

    Example:
        >>> stem(["sbp_exam_1", "sbp_exam_2"]), stem(["left_iop", "right_iop"])
        ('sbp_exam', 'iop')
    """
    pieces = [re.findall(r"[^\W\d_]+|\d+|.", name) for name in names]
    common: Any = os.path.commonprefix
    head = common(pieces)
    tail = common([each[len(head) :][::-1] for each in pieces])[::-1]
    ends = ["".join(head).rstrip("_ .-:(["), "".join(tail).lstrip("_ .-:)]")]
    return "_".join(end for end in ends if re.search(r"[^\W\d_]", end))
