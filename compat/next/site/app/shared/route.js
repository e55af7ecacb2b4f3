// Uses the limiter that instrumentation.js has put on `globalThis`.
import { retry } from 'millrace';

export async function GET() {
  const answer = retry(() => 'accepted', { rateLimiter: globalThis.sharedLimiter });
  return Response.json(await answer.catch((error) => error.message));
}
