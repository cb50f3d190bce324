"""`microvm`: a Linux guest under QEMU, restored from a snapshot for each machine. QEMU itself runs in a cell.

`parts` finds QEMU, a kernel and some tools on the host, and `guest_image` builds the guest's disks from them and from
the host's own system. `qemu` boots, saves and restores guests, and `snapshots` sees that there is a sound snapshot to
restore. `backend` puts these together.
"""

from vulcan.executor.backends.microvm.backend import MicroVm, open_microvm, opening

__all__ = ["MicroVm", "open_microvm", "opening"]
