import { host } from 'millrace/threads';
import { SearchIndex } from './search-index.js';

host(() => new SearchIndex());
