/** What `explore` passes to a scenario. */
export interface Explorer {
  /** Stands for any I/O: it resumes whenever the schedule says, even after a timer of any length. */
  readonly yield: () => Promise<void>;
}
