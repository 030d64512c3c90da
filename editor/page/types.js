/**
 * The shapes of what the server sends. editor/view.py and editor/assessment.py make them.
 *
 * @typedef {[number, number]} Point
 * @typedef {[number, number, number, number]} Box  left, top, right, bottom
 * @typedef {[string, string]} Port  block, port
 * @typedef {(string | number)[]} Path  keys into the scenario
 * @typedef {{edit: string} & Record<string, unknown>} Edit  one of those in editor/edits.py
 *
 * @typedef {object} Block
 * @property {string} name
 * @property {string} type
 * @property {Path} path
 * @property {string[]} inputs
 * @property {string[]} outputs
 * @property {string[]} optional
 * @property {string | null} usual  the output that a wire takes if none is named
 * @property {boolean} idle  no wire of this topology touches it
 * @property {boolean} is_population
 * @property {string} svg
 * @property {Box} body
 * @property {Box} bounds  with its name
 * @property {Record<string, Point[]>} leads  the last points of the wire at each port
 * @property {string} written  its definition in the file
 * @property {Record<string, string>} values
 *
 * @typedef {{source: Port, target: Port, shared: boolean, signal: string}} Wire
 * @typedef {{path: Path, meaning: string, value: string, is_text?: boolean, choices?: string[],
 *   required?: boolean, usual?: string}} Field
 * @typedef {{name: string, private: boolean, fields: Field[], blocks: Block[], wires: Wire[]}} Topology
 * @typedef {{required: boolean, default: unknown, kind: string, meaning: string}} Parameter
 * @typedef {{summary: string, description: string, family?: string, name?: string, keywords?: string,
 *   inputs: string[], default_output: string | null, parameters: Record<string, Parameter>}} BlockType
 * @typedef {{colour: string, width: number, dashes: number[]}} Stroke
 *
 * @typedef {object} View
 * @property {string} fingerprint  results hold for as long as this stays the same
 * @property {Topology[]} topologies
 * @property {Record<string, Point>} stored
 * @property {Record<string, Point>} arranged
 * @property {{title: string, fields: Field[]}[]} forms
 * @property {Field[]} parameters
 * @property {Record<string, BlockType>} subsystems
 *
 * @typedef {{cause: string, cure: string, detail?: string, line?: number | null, is_leak?: boolean,
 *   blocks: string[], wires: Port[], path?: Path | null}} Problem
 *
 * @typedef {object} Result  what follows from one topology
 * @property {"designing" | "designed" | "leaks" | "unfinished"} state
 * @property {Record<string, [number | string, string]>} signals  each output's width and status
 * @property {Problem[]} [problems]
 * @property {{private: boolean, caveats?: string[]}} [guarantee]
 * @property {string} [promise]  the guarantee in a few words
 * @property {Record<string, string[]>} [words]  sentences by topic: what is hidden, who is trusted, the margins
 * @property {Record<string, number>} [agents]
 * @property {string | null} [label]
 * @property {number | null} [predicted]
 * @property {number} [lower_bound]
 * @property {string[]} [notes]
 * @property {string} [progress]
 * @property {boolean} [stale]  it is from before the last edit
 */

export {};
