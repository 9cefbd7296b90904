"""The polar codes of 5G NR. Section numbers are those of 3GPP TS 38.212."""

import math
from collections.abc import Hashable
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.matching import Matching, mother_length
from neuralpolar.codes.polar import PolarCode, ReadOnly
from neuralpolar.tensors import TensorLike, as_bits, as_tensor

_RELIABILITY = """
0 1 2 4 8 16 32 3 5 64 9 6 17 10 18 128 12 33 65 20 256 34 24 36 7 129 66 512 11 40 68 130 19 13 48
14 72 257 21 132 35 258 26 513 80 37 25 22 136 260 264 38 514 96 67 41 144 28 69 42 516 49 74 272
160 520 288 528 192 544 70 44 131 81 50 73 15 320 133 52 23 134 384 76 137 82 56 27 97 39 259 84 138
145 261 29 43 98 515 88 140 30 146 71 262 265 161 576 45 100 640 51 148 46 75 266 273 517 104 162 53
193 152 77 164 768 268 274 518 54 83 57 521 112 135 78 289 194 85 276 522 58 168 139 99 86 60 280 89
290 529 524 196 141 101 147 176 142 530 321 31 200 90 545 292 322 532 263 149 102 105 304 296 163 92
47 267 385 546 324 208 386 150 153 165 106 55 328 536 577 548 113 154 79 269 108 578 224 166 519 552
195 270 641 523 275 580 291 59 169 560 114 277 156 87 197 116 170 61 531 525 642 281 278 526 177 293
388 91 584 769 198 172 120 201 336 62 282 143 103 178 294 93 644 202 592 323 392 297 770 107 180 151
209 284 648 94 204 298 400 608 352 325 533 155 210 305 547 300 109 184 534 537 115 167 225 326 306
772 157 656 329 110 117 212 171 776 330 226 549 538 387 308 216 416 271 279 158 337 550 672 118 332
579 540 389 173 121 553 199 784 179 228 338 312 704 390 174 554 581 393 283 122 448 353 561 203 63
340 394 527 582 556 181 295 285 232 124 205 182 643 562 286 585 299 354 211 401 185 396 344 586 645
593 535 240 206 95 327 564 800 402 356 307 301 417 213 568 832 588 186 646 404 227 896 594 418 302
649 771 360 539 111 331 214 309 188 449 217 408 609 596 551 650 229 159 420 310 541 773 610 657 333
119 600 339 218 368 652 230 391 313 450 542 334 233 555 774 175 123 658 612 341 777 220 314 424 395
673 583 355 287 183 234 125 557 660 616 342 316 241 778 563 345 452 397 403 207 674 558 785 432 357
187 236 664 624 587 780 705 126 242 565 398 346 456 358 405 303 569 244 595 189 566 676 361 706 589
215 786 647 348 419 406 464 680 801 362 590 409 570 788 597 572 219 311 708 598 601 651 421 792 802
611 602 410 231 688 653 248 369 190 364 654 659 335 480 315 221 370 613 422 425 451 614 543 235 412
343 372 775 317 222 426 453 237 559 833 804 712 834 661 808 779 617 604 433 720 816 836 347 897 243
662 454 318 675 618 898 781 376 428 665 736 567 840 625 238 359 457 399 787 591 678 434 677 349 245
458 666 620 363 127 191 782 407 436 626 571 465 681 246 707 350 599 668 790 460 249 682 573 411 803
789 709 365 440 628 689 374 423 466 793 250 371 481 574 413 603 366 468 655 900 805 615 684 710 429
794 252 373 605 848 690 713 632 482 806 427 904 414 223 663 692 835 619 472 455 796 809 714 721 837
716 864 810 606 912 722 696 377 435 817 319 621 812 484 430 838 667 488 239 378 459 622 627 437 380
818 461 496 669 679 724 841 629 351 467 438 737 251 462 442 441 469 247 683 842 738 899 670 783 849
820 728 928 791 367 901 630 685 844 633 711 253 691 824 902 686 740 850 375 444 470 483 415 485 905
795 473 634 744 852 960 865 693 797 906 715 807 474 636 694 254 717 575 913 798 811 379 697 431 607
489 866 723 486 908 718 813 476 856 839 725 698 914 752 868 819 814 439 929 490 623 671 739 916 463
843 381 497 930 821 726 961 872 492 631 729 700 443 741 845 920 382 822 851 730 498 880 742 445 471
635 932 687 903 825 500 846 745 826 732 446 962 936 475 853 867 637 907 487 695 746 828 753 854 857
504 799 255 964 909 719 477 915 638 748 944 869 491 699 754 858 478 968 383 910 815 976 870 917 727
493 873 701 931 756 860 499 731 823 922 874 918 502 933 743 760 881 494 702 921 501 876 847 992 447
733 827 934 882 937 963 747 505 855 924 734 829 965 938 884 506 749 945 966 755 859 940 830 911 871
639 888 479 946 750 969 508 861 757 970 919 875 862 758 948 977 923 972 761 877 952 495 703 935 978
883 762 503 925 878 735 993 885 939 994 980 926 764 941 967 886 831 947 507 889 984 751 942 996 971
890 509 949 973 1000 892 950 863 759 1008 510 979 953 763 974 954 879 981 982 927 995 765 956 887
985 997 986 943 891 998 766 511 988 1001 951 1002 893 975 894 1009 955 1004 1010 957 983 958 987
1012 999 1016 767 989 1003 990 1005 959 1011 1013 895 1006 1014 1017 1018 991 1020 1007 1015 1019
1021 1022 1023
"""
_INPUT_INTERLEAVER = """
0 2 4 7 9 14 19 20 24 25 26 28 31 34 42 45 49 50 51 53 54 56 58 59 61 62 65 66 67 69 70 71 72 76 77
81 82 83 87 88 89 91 93 95 98 101 104 106 108 110 111 113 115 118 119 120 122 123 126 127 129 132
134 138 139 140 1 3 5 8 10 15 21 27 29 32 35 43 46 52 55 57 60 63 68 73 78 84 90 92 94 96 99 102 105
107 109 112 114 116 121 124 128 130 133 135 141 6 11 16 22 30 33 36 44 47 64 74 79 85 97 100 103 117
125 131 136 142 12 17 23 37 48 75 80 86 137 143 13 18 38 144 39 145 40 146 41 147 148 149 150 151
152 153 154 155 156 157 158 159 160 161 162 163
"""
_SUB_BLOCKS = """
0 1 2 4 3 5 6 7 8 16 9 17 10 18 11 19 12 20 13 21 14 22 15 23 24 25 26 28 27 29 30 31
"""

# Table 5.3.1.2-1, the least reliable index first; and Tables 5.3.1.1-1 and 5.4.1.1-1.
RELIABILITY, INPUT_INTERLEAVER, SUB_BLOCKS = (
    np.array(text.split(), int) for text in (_RELIABILITY, _INPUT_INTERLEAVER, _SUB_BLOCKS)
)
# For each link: the fewest and the most message bits.
LINKS = {"uplink": (12, 1706), "downlink": (1, 140), "broadcast": (32, 32)}
_LONGEST_SEGMENT, BROADCAST_LENGTH = 8192, 864
_MOST_WITH_CHECKS, _CHECKS = 19, 3
# Section 7.3.1: zeros are appended to a shorter DCI.
_SHORTEST_DCI = 12


class _Segment(PolarCode):
    """One polar word, from its message to its sent bits."""

    def __init__(self, k: int, length: int, link: str, rnti: int) -> None:
        self._link, self._rnti, self._bits = link, rnti, k
        crc, checks = _protection(k, link)
        count = k + crc.length
        size = _mother_length(count, length, 1024 if link == "uplink" else 512)
        places, is_shortened, barred = _selection(count, length, size)
        ranked = RELIABILITY[size > RELIABILITY]
        chosen = ranked[~np.isin(ranked, barred)][-count - checks :].tolist()
        places_of_checks = chosen[:checks]
        if checks and length - count + checks > 192:
            places_of_checks[-1] = min(reversed(chosen[checks:]), key=int.bit_count)
        free = set(chosen) - set(places_of_checks)
        # Section 5.3.1.2: a parity check covers every fifth of the bits before it.
        sums = {index: free & set(range(index % 5, index, 5)) for index in places_of_checks}
        super().__init__(size, free, "natural", crc, constraints=sums)
        places = places[_triangular(length)] if link == "uplink" else places
        self._n, self._matched = length, Matching(size, "natural", places, is_shortened)

    def _payload(self) -> tuple[int, ...]:
        """The place in u of each message bit, by the interleaver of section 5.3.1.1."""
        if self._link == "uplink":
            return self.info_set
        spare = len(INPUT_INTERLEAVER) - len(self.info_set)
        pattern = INPUT_INTERLEAVER[spare <= INPUT_INTERLEAVER]
        return tuple(self.info_set[place] for place in pattern.argsort())

    def _crc_mask(self) -> np.ndarray:
        """Section 7.3.2: the CRC also covers 24 leading ones, and the RNTI is added to its end."""
        if self._link != "downlink" or not self.crc:
            return super()._crc_mask()
        of_ones = self.crc.checksum([1] * 24 + [0] * self._bits).numpy()
        return of_ones ^ self._rnti >> np.arange(23, -1, -1) & 1


class NRCode(_Segment):
    """A polar code of 5G NR, from the message to the bits that are scrambled and modulated.

    `Decoder.checked` gives the CRC's verdict. The interleavers part neighbours in time, so a model
    with memory is only used to `equalise`. With two segments, `info_set`, `crc` and
    `mother_length` describe each one.

    Args:
        k: The message bits, A in the standard: 12 to 1706 for the uplink, 1 to 140 for the
            downlink, and 32 for the broadcast channel, after their first scrambling. A downlink
            message of under 12 bits is padded with zeros.
        length: The bits that are sent, E in the standard. The broadcast channel has 864.
        link: "uplink" or "downlink" for control information, or "broadcast".
        rnti: For the downlink: the receiver's identifier, which is added to the CRC.

    Examples:
        >>> code = npl.NRCode(40, 108, "downlink", rnti=0x4601)
        >>> logits = 8.0 * code.encode([1, 0] * 20) - 4
        >>> npl.Decoder(code, npl.models.LLR(), list_size=8).checked(logits).passed
        tensor(True)
    """

    link = ReadOnly[str]()
    rnti = ReadOnly[int]()

    def __init__(self, k: int, length: int, link: str = "uplink", rnti: int = 0) -> None:
        link, rnti = one_of("link", link, LINKS), whole_number("rnti", rnti, 0, 2**16 - 1)
        if rnti and link != "downlink":
            raise InputError(f"rnti={rnti} has no part in the {link} code; it is for the downlink")
        k, length = whole_number("k", k), whole_number("length", length)
        _check_range("k", k, *LINKS[link], f"the 5G {link} code")
        is_split = link == "uplink" and (k >= 1013 or (k >= 360 and length >= 1088))
        self._segments, self._k = 1 + is_split, k
        _check_range("length", length, *_lengths(k, link), f"the 5G {link} code with k={k}")
        segment = max(-(-k // self._segments), _SHORTEST_DCI), length // self._segments, link, rnti
        super().__init__(*segment)
        self._n, self._segment = length, _Segment(*segment)

    @property
    def k(self) -> int:
        return self._k

    @property
    def segments(self) -> int:
        """The polar words that make up a codeword: 1 or 2."""
        return self._segments

    @property
    def segment(self) -> PolarCode:
        """The code of each segment."""
        return self._segment

    def encode(
        self,
        message: TensorLike,
        frozen: TensorLike | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Map messages ``[..., k]`` to codewords ``[..., length]`` of the same dtype."""
        refuse_frozen(frozen)
        array = as_tensor("message", message)
        span, size = message_span(self), self.segments * self.segment.k
        filled = pad(as_bits("message", array, self.k), (span.start, size - span.stop))
        x = self.segment.encode(filled.unflatten(-1, (self.segments, -1))).flatten(-2)
        return pad(x, (0, self.length % self.segments)).to(array.dtype)

    def split(self, x: TensorLike) -> NoReturn:
        """Refuse, since a 5G code has no frozen values to choose."""
        raise InputError(
            "a 5G code has no frozen values to choose, so uncoded bits cannot test it; "
            "record its own codewords and decode those"
        )

    def generator_matrix(self) -> Any:
        if self.segments > 1:
            raise InputError("this code has two segments; take the generator of code.segment")
        return self.segment.generator_matrix()

    def _identity(self) -> tuple[Hashable, ...]:
        return self.link, self.k, self.length, self.rnti

    def __repr__(self) -> str:
        rnti = f", rnti={self.rnti}" * (self.link == "downlink")
        return f"NRCode(k={self.k}, length={self.length}, link={self.link!r}{rnti})"


def _check_range(name: str, value: int, low: int, high: int, what: str) -> None:
    if not low <= value <= high:
        allowed = f"{low} to {high}" if low < high else f"only {low}"
        raise InputError(f"{name}={value} is out of range; {what} takes {allowed}")


def _protection(k: int, link: str) -> tuple[CRC, int]:
    """A segment's CRC, and its parity checks."""
    if link != "uplink":
        return cast(CRC, as_crc("crc24c")), 0
    is_short = k <= _MOST_WITH_CHECKS
    return cast(CRC, as_crc("crc6" if is_short else "crc11")), _CHECKS * is_short


def _lengths(k: int, link: str) -> tuple[int, int]:
    """The least and the most bits that a code with `k` message bits may send."""
    if link == "broadcast":
        return BROADCAST_LENGTH, BROADCAST_LENGTH
    crc, checks = _protection(k := max(k, _SHORTEST_DCI), link)
    least = 2 * (-(-k // 2) + crc.length) if k >= 1013 else k + crc.length + checks
    return least, 2 * _LONGEST_SEGMENT + 1 if k >= 360 else _LONGEST_SEGMENT


def _mother_length(count: int, length: int, most: int) -> int:
    """The length of the polar word, by section 5.3.1."""
    size = mother_length(length)
    is_just_above = 16 * length <= 9 * size and 16 * count < 9 * length
    return max(32, min(size >> is_just_above, mother_length(8 * count), most))


def _selection(count: int, length: int, size: int) -> tuple[np.ndarray, bool, np.ndarray]:
    """Section 5.4.1: the sent bits, whether the rest are shortened, and the barred bits of u."""
    interleaved = np.arange(size).reshape(32, -1)[SUB_BLOCKS].ravel()
    if length >= size:
        return np.resize(interleaved, length), False, interleaved[:0]
    if 16 * count > 7 * length:
        return interleaved[:length], True, interleaved[length:]
    low = 3 * size / 4 - length / 2 if 4 * length >= 3 * size else 9 * size / 16 - length / 4
    return interleaved[-length:], False, np.r_[interleaved[:-length], : math.ceil(low)]


def _triangular(length: int) -> np.ndarray:
    """Section 5.4.1.3: fill a triangle by rows, and read it by columns."""
    side = math.ceil((math.sqrt(8 * length + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])
    return columns[:length].argsort(kind="stable")


def message_span(code: NRCode) -> slice:
    """Where the message lies in its segments."""
    return slice(first := code.k % code.segments, first + code.k)


def joined_segments(code: NRCode, messages: Tensor, passed: Tensor) -> tuple[Tensor, Tensor]:
    """Join the segments' messages and verdicts. Their filler bits must be zero."""
    bits = messages.flatten(1)
    message = bits[:, message_span(code)].contiguous()
    return message, passed.all(1) & (bits.sum(1) == message.sum(1))


def refuse_frozen(frozen: object) -> None:
    if frozen is not None:
        raise InputError("the standard fixes a 5G code's frozen values; leave out frozen")
