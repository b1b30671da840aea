"""Runs a program as systemd's socket activation does. Usage: COUNT PROGRAM [ARG]...

The sockets arrive one by one on the standard input, which is a Unix socket.
"""

import os
import socket
import sys

count, *command = sys.argv[1:]
source = socket.socket(fileno=0)
for wanted in range(3, 3 + int(count)):
    _, [received], _, _ = socket.recv_fds(source, 1, 1)
    if received != wanted:
        os.dup2(received, wanted)
        os.close(received)
    os.set_inheritable(wanted, True)
os.execve(command[0], command, {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": count})
