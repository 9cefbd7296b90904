"""The channels of extensions, which `neuralpolar.channels` loads only when one is named."""

from neuralpolar.deletion.channels import Deletion, InsertionDeletion
from neuralpolar.links.ofdm.channel import Multipath, OFDMLink

__all__ = ["Deletion", "InsertionDeletion", "Multipath", "OFDMLink"]
