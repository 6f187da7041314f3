// What Python hands over; `structures.py` declares the same fields, and `contract.py` explains them.
// DIM, GROUP, SEALED, OPEN, MIXED, PAIRS and INTERLEAVED are given when the kernel is compiled,
// and so are the constants that Python defines.

enum { FLOAT32, BFLOAT16, FLOAT16, SCALED16, SCALED8, INT8, INT4 };
enum { VECTORS = DIM / 8, TURNS = 64 };

typedef struct {
    char *pool;
    void *scales;
    int *table, *starts, *counts, *positions;
    float *scores;
    int *expiry;
    char *open;
    float *open_scales, *open_scores;
    int *open_expiry;
    float *prior, *decay, *statistics, *bonus, *summary, *moments;
    int *order;    // the heads, largest first
    int *finished; // for each head, how many of its parts are done; 0 between calls
    int *begun;    // for each head, how many of a run's steps can be read; 0 between calls
    size heads, page_bits, columns, lead, window, chunk;
} Layer;

typedef struct {
    int first, length, opened, shift;
} Row;

typedef struct {
    Row *rows;
    int *columns, *ends;
    size longest;
} Block;

// A block, and before it perhaps a review of some rows.
typedef struct {
    Row *reviewed; // each row's open tokens
    int *stages;   // each row's entry in `Run.limits`; -1 if it is not reviewed
    Block block;
} Step;

// Only for `run`.
typedef struct {
    Step *steps;
    int *limits;  // [stages, 3, heads of a row]: see `Eviction`
    float *rules; // [heads of a row, RULE], for Auto
    size count, parts, received, worker_scratch;
} Run;

typedef struct {
    float *at;
    size row, head, token;
} Strided;

// Only for `scan`.
typedef struct {
    int *limits;  // [3, heads]: the tokens kept, how many of the newest stay, and how many of the first
    int *pending; // [rows]: whether the open block holds the token before the first
    int *new_expiry;
    float *gate_keys, *open_gate_keys, *new_gate_keys;
    size gate_rank;
} Eviction;

// Only for `exchange`.
typedef struct {
    size *heads, *victims, *targets;
    size count, dropped, width, length;
} Exchange;

typedef struct {
    Layer *layer;
    Block *block;
    Strided query, key, value;
    float *output, *sinks, *turns, *scratch;
    union {
        Run *run;
        Eviction *eviction;
        Exchange *exchange;
    };
    size row_heads, tokens, parts, shared, two_way, ticket, workers;
    float scaling, softcap;
} Call;

// One key-value head of one row.
typedef struct {
    Call *call;
    Layer *layer;
    const Block *block;
    Row row;
    size index, row_index, in_row, start;
} Head;

INLINE Head head_of(Call *call, const Block *block, size index) {
    size row = index / call->row_heads;
    return (Head){call, call->layer, block, block->rows[row], index, row, index % call->row_heads, call->layer->starts[index]};
}

// Whether the caller has finished the last of a head's parts, and now sees the work of all.
INLINE int finishes(const Head *head, int parts) {
    int *finished = head->layer->finished + head->index;
    if (__atomic_add_fetch(finished, 1, __ATOMIC_ACQ_REL) < parts) return 0;
    *finished = 0;
    return 1;
}

// Where a head's slot lies in the pool.
INLINE size place_of(const Head *head, size slot) {
    size bits = head->layer->page_bits, at = head->start + slot;
    return ((size)head->layer->table[at >> bits] << bits) + (at & ((1 << bits) - 1));
}

INLINE size column_of(const Head *head, size t) {
    return head->block->columns[head->row_index * head->block->longest + t];
}

INLINE const float *input(const Head *head, const Strided *tensor, size number, size t) {
    return tensor->at + head->row_index * tensor->row + number * tensor->head + column_of(head, t) * tensor->token;
}

INLINE float *output_of(const Head *head, size t) {
    const Call *call = head->call;
    size token = head->row_index * call->tokens + column_of(head, t);
    return call->output + (token * call->row_heads + head->in_row) * GROUP * DIM;
}

INLINE int oldest_seen(const Layer *layer, int position) {
    if (layer->chunk) return position - position % layer->chunk;
    return layer->window ? position - (layer->window - 1) : 0;
}

INLINE int open_position(const Head *head, size column) {
    return column < head->layer->lead ? 0 : head->row.opened + column - head->layer->lead;
}
