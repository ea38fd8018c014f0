"""Reading a GPU's machine code, as a driver does when it loads a module."""

import ctypes
import io
import os
import struct


def read_cubin(address):
    """The compute capability of the code at `address`, and each kernel's parameter sizes."""
    from elftools.elf.elffile import ELFFile

    head = ELFFile(_Memory(address))
    # The architecture's place in the flags moved with version 8 of the format.
    number = head["e_flags"] >> 8 * (head["e_ident"]["EI_ABIVERSION"] >= 8) & 255
    tables = (s for s in head.iter_sections() if s.name.startswith(".nv.info."))
    kernels = {s.name.removeprefix(".nv.info."): _parameter_sizes(s.data()) for s in tables}
    return divmod(number, 10), kernels


def _parameter_sizes(section):
    """From a kernel's records of (format, attribute, length); attribute 0x17 is a parameter's."""
    sizes, at = {}, 0
    while at < len(section):
        form, attribute, length = struct.unpack_from("<BBH", section, at)
        if attribute == 0x17:
            _, ordinal, _, flags = struct.unpack_from("<IHHI", section, at + 4)
            sizes[ordinal] = flags >> 18
        at += 4 + length * (form == 4)
    return [sizes[ordinal] for ordinal in range(len(sizes))]


class _Memory(io.RawIOBase):
    """Memory from an address on, as a file whose length is not known."""

    def __init__(self, address):
        self.address, self.at = address, 0

    def seek(self, offset, whence=os.SEEK_SET):
        self.at = offset + (0, self.at, 1 << 30)[whence]
        return self.at

    def read(self, size):
        self.at += size
        return ctypes.string_at(self.address + self.at - size, size)
