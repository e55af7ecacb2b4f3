// Loads every entry point that needs no other package in the edge runtime, and runs the smoke suite there.
import 'millrace/debug/register';
import { threadActor } from 'millrace/threads';
// The test puts this file into the project.
import { smoke } from '../../smoke.js';

export const runtime = 'edge';

export async function GET() {
  const { AsyncLocalStorage } = globalThis;
  const result = await smoke({ AsyncLocalStorage, origin: process.env.SMOKE_ORIGIN });
  return Response.json({ ...result, threadActor: typeof threadActor });
}
