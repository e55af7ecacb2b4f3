// Piscina passes one argument.
import * as tasks from './tasks.js';

export const { addOne, addOneTo } = tasks;
export const churn = ([id, rounds]) => tasks.churn(id, rounds);
export const block = ([id, ms]) => tasks.block(id, ms);
