"""A serial instrument that says what a test tells it to."""

import time

from huffghost.devices.emulators.parts.port import EmulatedPort


class Script(EmulatedPort):
    """Answers each line with the next reply: bytes to send, and seconds to wait between them."""

    def __init__(self, *replies):
        super().__init__()
        self.replies = list(replies)
        self.heard = []

    def line(self, text):
        self.heard.append(text)
        if not self.replies:
            return
        for part in self.replies.pop(0):
            if isinstance(part, bytes):
                self.send(part)
            else:
                time.sleep(part)
