// What Python hands over; it reads the five structures from `Slots` to `Call` from this file.
// Names in capitals that are not defined in C are given when the kernel is compiled; see `defines_for`.

enum { FLOAT32, BFLOAT16, FLOAT16, SCALED_FLOAT16, SCALED_INT8, INT8, INT4 };
enum { EVICTS = 1, FORGETS = 2, ATTENDS = 4 }; // what a call does of each step

// A key or a value is VECTORS of `vec`. They have 16 lanes where that does not split its halves.
#if LANES == 16 && DIM % 32 == 0
#define WIDTH 16
#else
#define WIDTH 8
#endif
typedef VECTOR(float, WIDTH) vec;
typedef VECTOR(int, WIDTH) ivec;
enum { VECTORS = DIM / WIDTH };

typedef struct { int ENTRY; } Entry; // see `core/schedule.py`

// A pointer here or in `Layer` gets the schema's field of its name, or is null.
typedef struct {
    char *vectors;
    void *scales;
    float *scores, *bonus;
    int *positions, *expiry;
} Slots;

// Any field of a policy's, which is only copied.
typedef struct {
    char *paged, *exact, *given;
    size bytes;
} Note;

typedef struct {
    Slots pages, exact;
    const int *table, *starts, *counts;
    float *decay, *prior, *statistics, *summary, *moments;
    Note *notes;
    float *rule;   // [heads of a sequence, RULE]: see `Scorer.kernel_rule`
    int *rates;    // of RoPE, with zeros up to a whole `vec`
    int *limits;   // [stages, 3, heads of a sequence]: see `Rule.limits`
    int *work;     // [4, heads]: see below
    size note_count, heads, sequence_heads, page_bits, pinned, exact_slots, window, chunk;
    size span_floats, tile_floats; // of scratch: for `decode.h`, and for one thread
} Layer;

typedef struct {
    Entry *table;
    int *pinned, *ends;
    size count, sequences;
} Steps;

typedef struct {
    Layer *layer;
    Steps *steps;
    size tasks;
    float *worth; // [heads, worth_all] in place of the scores, of which `worth_paged` are for the pages
    size worth_paged, worth_all;
    float *query, *vectors, *sinks, *output, *scratch;
    size by_token, by_head, two_way, has_notes;
    size parts, ticket, workers;
    float scaling, softcap;
} Call;

// One key-value head of one sequence, at one step.
typedef struct {
    Call *call;
    Layer *layer;
    Entry step;
    size index, sequence, in_sequence;
    size paged, exact; // its first slot in each tier
} Head;

INLINE Head head_of(Call *call, size number, size index) {
    Layer *layer = call->layer;
    size sequence = index / layer->sequence_heads;
    Entry step = call->steps->table[number * call->steps->sequences + sequence];
    return (Head){call, layer, step, index, sequence, index % layer->sequence_heads, layer->starts[index], index * layer->exact_slots};
}

enum {
    ORDER,    // the heads, largest first
    FINISHED, // how many of a head's parts are done; 0 between calls
    BEGUN,    // how many of its steps can be read; 0 between calls
    COUNT,    // its tokens in pages, while a call evicts. Python sets the cache's own counts.
};

INLINE int *work(const Layer *layer, int kind, size index) { return layer->work + kind * layer->heads + index; }

INLINE size count_of(const Head *head) {
    return head->call->tasks & EVICTS ? *work(head->layer, COUNT, head->index) : head->layer->counts[head->index];
}

// Whether the caller has finished the last of a head's parts, and now sees the work of all.
INLINE int finishes(const Head *head, int parts) {
    int *finished = work(head->layer, FINISHED, head->index);
    if (__atomic_add_fetch(finished, 1, __ATOMIC_ACQ_REL) < parts) return 0;
    *finished = 0;
    return 1;
}

// Where a head's slot lies in the pool.
INLINE size physical(const Head *head, size slot) {
    size bits = head->layer->page_bits, at = head->paged + slot;
    return ((size)head->layer->table[at >> bits] << bits) + (at & ((1 << bits) - 1));
}

// Of the block's token t, and a query head of this head's group.
INLINE const float *query_of(const Head *head, size t, size g) {
    const Call *call = head->call;
    return call->query + (head->step.token + t) * call->by_token + (head->in_sequence * GROUP + g) * call->by_head;
}

// The index of the block's token t in a tensor of [tokens, key-value heads].
INLINE size given_at(const Head *head, size t) { return (head->step.token + t) * head->layer->sequence_heads + head->in_sequence; }

INLINE float *output_of(const Head *head, size t) { return head->call->output + given_at(head, t) * GROUP * DIM; }

INLINE int oldest_seen(const Layer *layer, int position) {
    if (layer->chunk) return position - position % layer->chunk;
    return layer->window ? MAX(0, position - (layer->window - 1)) : 0;
}

// How many exact slots come up to and including this position's.
INLINE size exact_through(const Head *head, int position) { return head->layer->pinned + position - head->step.residual + 1; }

INLINE int exact_position(const Head *head, size slot) {
    size pinned = head->layer->pinned;
    return slot < pinned ? head->call->steps->pinned[head->sequence * pinned + slot] : head->step.residual + slot - pinned;
}
