"""Sockets that belong to a namespace, for a test that runs outside it."""

import socket
import sys

_MAKER = """import socket, sys
channel = socket.socket(fileno=int(sys.argv[1]))
while wanted := channel.recv(64):
    with socket.socket(*map(int, wanted.split())) as made:
        socket.send_fds(channel, [b"."], [made.fileno()])"""
EVERY_PROTOCOL = 3


class Sockets:
    def __init__(self, stack, namespace):
        self._stack = stack
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        stack.enter_context(self._channel)
        with theirs:
            number = theirs.fileno()
            namespace.start(sys.executable, "-S", "-c", _MAKER, str(number), pass_fds=[number])

    def make(self, family, kind, protocol=0):
        self._channel.send(b"%d %d %d" % (family, kind, protocol))
        (number,) = socket.recv_fds(self._channel, 1, 1)[1]
        made = self._stack.enter_context(socket.socket(fileno=number))
        made.settimeout(10)
        return made

    def bound(self, kind, address, port=0):
        made = self.make(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind((address, port))
        return made

    def udp(self, address, port=0):
        return self.bound(socket.SOCK_DGRAM, address, port)

    def listen(self, address, port):
        made = self.bound(socket.SOCK_STREAM, address, port)
        made.listen()
        return made

    def connect(self, source, address, port):
        made = self.bound(socket.SOCK_STREAM, source)
        made.connect((address, port))
        return made

    def inject(self, *packets):
        for packet in packets:
            family, to = (
                (socket.AF_INET, packet[16:20])
                if packet[0] >> 4 == 4
                else (socket.AF_INET6, packet[24:40])
            )
            with self.make(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
                raw.sendto(packet, (socket.inet_ntop(family, to), 0))

    def tap(self, device):
        made = self.make(socket.AF_PACKET, socket.SOCK_DGRAM)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        made.bind((device, EVERY_PROTOCOL))
        return made


def captured(tap):
    """The IP packets that a tap has seen so far."""
    tap.setblocking(False)
    packets = []
    while True:
        try:
            packet = tap.recv(70_000)
        except BlockingIOError:
            return [packet for packet in packets if packet[0] >> 4 in (4, 6)]
        packets.append(packet)
