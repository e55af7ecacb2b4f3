// How to start each runtime.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { binaryIn, exec, tool } from './user-project.js';

process.env.DENO_NO_UPDATE_CHECK = process.env.DO_NOT_TRACK = process.env.NO_COLOR = '1';

export function node24() {
  const path = process.env.NODE_24;
  assert.ok(path, 'Set NODE_24 to the path of a Node 24 binary');
  assert.match(exec('.', path, '--version'), /^v24\./, 'NODE_24 must be Node 24');
  return path;
}

/** The command of each. Deno may reach `origin`, and nothing else. */
export function runtimesFor(origin) {
  const net = origin === undefined ? [] : [`--allow-net=${new URL(origin).host}`];
  const denoFlags = ['--no-remote', '--allow-read', '--allow-env', ...net, '--v8-flags=--expose-gc'];
  return {
    [`Node ${parseInt(process.versions.node)}`]: [process.execPath],
    'Node 24, from NODE_24': [node24()],
    // Bun's install script, where it has run, moves the binary.
    Bun: [binaryIn('@oven', 'bin/bun') ?? tool('bun/bin/bun.exe'), '--no-install', '--expose-gc'],
    Deno: [binaryIn('@deno', 'deno'), 'run', ...denoFlags],
  };
}

/** A blank page in Chromium, for the length of the test `t`, and the errors that it logs. */
export async function openPage(t) {
  const executablePath =
    process.env.CHROMIUM ??
    process.env.PATH.split(delimiter)
      .map((folder) => join(folder, 'chromium'))
      .find(existsSync);
  assert.ok(executablePath, 'Install chromium, or set CHROMIUM to its path');
  const args = ['--disable-gpu', '--disable-quic', '--js-flags=--expose-gc'];
  const browser = await chromium.launch({ executablePath, args });
  t.after(() => browser.close());
  const page = await browser.newPage();
  const errors = [];
  page.on('pageerror', (error) => errors.push(error));
  // It is where zone.js reports an unhandled rejection.
  page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
  return { page, errors };
}
