import { work } from './work.js';

export const config = { matcher: '/middleware' };

export const middleware = async () => Response.json(await work());
