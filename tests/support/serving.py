"""Cameras on 127.0.0.1 that can be restarted, or stall."""

import base64
import io
import itertools
import socket
import socketserver
import threading
import time
from contextlib import suppress

import av
from PIL import Image


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


class Camera(socketserver.ThreadingTCPServer):
    """Runs `answer(connection, stopped)` for each connection. As a context it serves, and then cuts them all."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, answer, port=0):
        super().__init__(("127.0.0.1", port), None)
        self.answer, self.port, self.stopped, self.connections = answer, self.server_address[1], threading.Event(), []

    def finish_request(self, request, client_address):
        self.connections.append(request)
        with suppress(OSError):
            self.answer(request, self.stopped)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stopped.set()
        self.shutdown()
        self.server_close()
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


def stalled(connection, stopped):
    stopped.wait(300)


def _request(connection):
    with connection.makefile("rb", buffering=0) as lines:
        return b"".join(itertools.takewhile(bytes.strip, lines)).decode()


def _jpeg(image):
    Image.fromarray(image).save(buffer := io.BytesIO(), "JPEG", quality=90)
    return buffer.getvalue()


def motion_jpeg(images, period, login=None):
    """The images in turn, as web cameras send them. A new connection goes on where the last one was."""
    pictures = itertools.cycle([_jpeg(image) for image in images])

    def answer(connection, stopped):
        request = _request(connection)
        if login and base64.b64encode(login.encode()).decode() not in request:
            connection.sendall(b'HTTP/1.0 401 Unauthorized\r\nWWW-Authenticate: Basic realm="camera"\r\n\r\n')
            return
        connection.sendall(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        for picture in itertools.islice(pictures, 10_000):
            head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {len(picture)}\r\n\r\n"
            connection.sendall(head.encode() + picture + b"\r\n")
            if stopped.wait(period):
                return

    return answer


def whole_file(content, cut=None):
    """A file with its length, of which the first connection gets only `cut` bytes."""
    cuts = iter([cut])

    def answer(connection, stopped):
        _request(connection)
        head = f"HTTP/1.0 200 OK\r\nContent-Length: {len(content)}\r\n\r\n"
        connection.sendall(head.encode() + content[: next(cuts, None)])

    return answer


def rtsp(images, rate):
    """The images as H.264 over RTP, inside the RTSP connection. Each NAL unit must fit one packet of 64 kB."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.height, encoder.width = images[0].shape[:2]
    encoder.pix_fmt, encoder.framerate, encoder.options = "yuv420p", rate, {"tune": "zerolatency", "g": "5"}
    units = [
        [unit.rstrip(b"\0") for unit in bytes(packet).split(b"\0\0\1")[1:]]
        for image in images
        for packet in encoder.encode(av.VideoFrame.from_ndarray(image, "rgb24"))
    ]
    session = "v=0\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"

    def answer(connection, stopped):
        method = None
        while method != "PLAY" and (request := _request(connection)):
            method, number = request.split()[0], request.split("CSeq:")[1].split()[0]
            body = session if method == "DESCRIBE" else ""
            transport = "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n" if method == "SETUP" else ""
            head = f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\nSession: 1\r\n{transport}Content-Length: {len(body)}\r\n\r\n"
            connection.sendall((head + body).encode())
        sequence = itertools.count()
        for index, frame in enumerate(units):
            for unit in frame:
                kind = bytes([0x80, 96 | (0x80 if unit is frame[-1] else 0)])
                packet = kind + next(sequence).to_bytes(2) + (index * 90000 // rate).to_bytes(4) + b"\0\0\0\1" + unit
                connection.sendall(b"$\0" + len(packet).to_bytes(2) + packet)
            if stopped.wait(1 / rate):
                return
        stopped.wait(300)

    return answer
