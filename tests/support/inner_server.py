"""Runs inside a sandbox or as a service: tells what it was sent, and speaks just enough WebSocket to echo."""

import base64
import hashlib
import json
import os
import socket
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self.answer
        raise AttributeError(name)

    def log_message(self, *_):
        pass

    def body(self):
        if "content-length" in self.headers:
            left = int(self.headers["content-length"])
            while left:
                yield (piece := self.rfile.read(min(left, 1 << 16)))
                left -= len(piece)
        while "transfer-encoding" in self.headers and (size := int(self.rfile.readline(), 16)):
            yield self.rfile.read(size)
            self.rfile.readline()

    def answer(self):
        if self.headers.get("upgrade") == "websocket":
            return self.echo_frames()
        if self.path == "/garbage":
            self.close_connection = True
            return self.wfile.write(b"not HTTP\r\n\r\n")
        self.send_response(int(self.headers.get("x-status", 200)))
        for name, value in json.loads(self.headers.get("x-answer-with", "{}")).items():
            self.send_header(name, value)
        self.end_headers()
        if self.path == "/duplex":
            for piece in self.body():
                self.wfile.write(piece.upper())
        elif self.command != "HEAD":
            digest = hashlib.sha256()
            for piece in self.body():
                digest.update(piece)
            headers = {name.lower(): value for name, value in self.headers.items()}
            told = {"method": self.command, "path": self.path, "headers": headers, "sha256": digest.hexdigest()}
            self.wfile.write(json.dumps(told | {"version": os.environ.get("VERSION")}).encode())
        return None

    def echo_frames(self):
        key = self.headers["sec-websocket-key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        self.send_response(101)
        self.send_header("Upgrade", "websocket")
        self.send_header("Connection", "Upgrade")
        self.send_header("Sec-WebSocket-Accept", base64.b64encode(hashlib.sha1(key.encode()).digest()).decode())
        if protocols := self.headers.get("sec-websocket-protocol"):
            self.send_header("Sec-WebSocket-Protocol", protocols.split(",")[-1].strip())
        self.end_headers()
        self.close_connection = True
        while head := self.rfile.read(2):
            extended = self.rfile.read({126: 2, 127: 8}.get(head[1] & 127, 0))
            size, mask = int.from_bytes(extended) if extended else head[1] & 127, self.rfile.read(4)
            data = (int.from_bytes(self.rfile.read(size)) ^ int.from_bytes((mask * size)[:size])).to_bytes(size)
            if data == b"leave":
                return self.wfile.write(b"\x88\x05\x0f\xa1bye")
            self.wfile.write(bytes([head[0], head[1] & 127]) + extended + data)
        return None


class Server(ThreadingHTTPServer):
    address_family = socket.AF_INET6 if sys.argv[1:] == ["::1"] else socket.AF_INET


if __name__ == "__main__":
    Server(((sys.argv[1:] or ["127.0.0.1"])[0], int(os.environ.get("PORT", 8000))), Handler).serve_forever()
