"""What mfgym writes: whole files, claimed folders, format versions, and names that stay text."""

from mfgym.output.writing import check_output, check_writable, write_output

__all__ = ["check_output", "check_writable", "write_output"]
