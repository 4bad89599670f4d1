"""A small client that speaks the language server protocol to a real `epidsl lsp` process."""

import itertools
import json
import subprocess
import sys


class Editor:
    def __init__(self, uri):
        self.uri, self._numbers = uri, itertools.count(1)
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        self.process = subprocess.Popen([sys.executable, "-m", "epidsl", "lsp"], **pipes)
        self.capabilities = self.ask("initialize", processId=None, rootUri=None, capabilities={})
        self._send("initialized", {})
        document = {"uri": uri, "languageId": "epi", "version": 0, "text": ""}
        self._send("textDocument/didOpen", {"textDocument": document})
        self._diagnostics()

    def edit(self, text):
        document = {"uri": self.uri, "version": next(self._numbers)}
        changes = {"textDocument": document, "contentChanges": [{"text": text}]}
        self._send("textDocument/didChange", changes)
        return self._diagnostics()

    def at(self, method, line, character):
        position = {"line": line, "character": character}
        return self.ask(f"textDocument/{method}", textDocument={"uri": self.uri}, position=position)

    def ask(self, method, **params):
        self._send(method, params or None, id=next(self._numbers))
        answer = self._receive()
        assert "error" not in answer, answer
        return answer["result"]

    def close(self):
        self.ask("shutdown")
        self._send("exit", None)
        self.process.communicate(timeout=20)
        return self.process.returncode

    def _diagnostics(self):
        message = self._receive()
        assert message["method"] == "textDocument/publishDiagnostics", message
        return message["params"]["diagnostics"]

    def _send(self, method, params, **more):
        body = json.dumps({"jsonrpc": "2.0", "method": method, "params": params, **more}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.process.stdin.flush()

    def _receive(self):
        headers = dict(line.split(b": ") for line in iter(self.process.stdout.readline, b"\r\n"))
        return json.loads(self.process.stdout.read(int(headers[b"Content-Length"])))
