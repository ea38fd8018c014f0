"""Every file format; nothing else knows one."""
