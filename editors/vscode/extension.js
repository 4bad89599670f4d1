const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const command = vscode.workspace.getConfiguration("epidsl").get("path");
  client = new LanguageClient("epidsl", { command, args: ["lsp"] }, { documentSelector: ["epi"] });
  return client.start();
};

exports.deactivate = () => client?.stop();
