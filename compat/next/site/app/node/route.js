import { work } from '../../work.js';

export const GET = async () => Response.json(await work());
