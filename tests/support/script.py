"""A serial instrument that says what a test tells it to."""

import time

from huffghost.devices.emulators.parts.port import EmulatedPort


def send_parts(port, parts):
    """Send the bytes among `parts`, and wait out the seconds between them."""
    for part in parts:
        if isinstance(part, bytes):
            port.send(part)
        else:
            time.sleep(part)


class Script(EmulatedPort):
    """Answers each line with the next reply: bytes to send, and seconds to wait between them."""

    def __init__(self, *replies):
        super().__init__()
        self.replies = list(replies)
        self.heard = []

    def line(self, text):
        self.heard.append(text)
        if self.replies:
            send_parts(self, self.replies.pop(0))
