// What Python hands over; it reads the five structures from `Tier` to `Call` from this file.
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

// See `core/tier.py`. In a page, the keys and values come first. The last members are where the schema's fields of
// those names start, or -1.
typedef struct {
    char *pages;
    const int *table, *starts, *counts;
    size bits, bytes; // of a page's slots, and its size
    size scales, scores, positions, expiry, bonus, decay, prior, statistics, summary, moments;
} Tier;

// Any other field of a slot, which is only copied.
typedef struct {
    char *given;
    size paged, exact, bytes;
} Note;

// The heads of a call, which may be those of several layers.
typedef struct {
    Tier paged, exact, state;
    Note *notes;
    float *rule; // [heads of the model, RULE]: see `Scorer.kernel_rule`
    int *rates;  // of RoPE, with zeros up to a whole `vec`
    int *limits; // [stages, 3, heads of the model]: see `Rule.limits`
    int *work;   // [7, heads]: see below
    size note_count, heads, sequence_heads, model_heads, window, chunk;
    size slots, span_floats, tile_floats; // of all these heads; of scratch for `decode.h`, and for one thread
} Layer;

typedef struct {
    Entry *table;
    int *ends;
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

enum {
    ORDER,    // the heads, largest first
    NUMBER,   // each one's in the tiers
    IN_MODEL, // and among the rules and limits
    BEFORE,   // the slots of the heads before it
    FINISHED, // how many of a head's parts are done; 0 between calls
    BEGUN,    // how many of its steps can be read; 0 between calls
    COUNT,    // its tokens in pages, while a call evicts. Python sets the cache's own counts.
};

INLINE int *work(const Layer *layer, int kind, size index) { return layer->work + kind * layer->heads + index; }

// A head's part of a tier.
typedef struct {
    const Tier *tier;
    const int *table;
} Pages;

typedef struct {
    char *page;
    size number;
} Slot;

INLINE Slot slot_at(Pages pages, size slot) {
    const Tier *tier = pages.tier;
    return (Slot){tier->pages + pages.table[slot >> tier->bits] * tier->bytes, slot & ((1 << tier->bits) - 1)};
}

#define FIELD(type, pages, slot, name) ((type *)((slot).page + (pages).tier->name) + (slot).number)

// Goes through `count` slots from `first`, a page at a time: `run` of them lie from `slot` on, after `done` others.
#define EACH_RUN(pages, first, count)                                                                        \
    for (size done = 0, run; done < (count); done += run)                                                    \
        for (Slot slot = slot_at(pages, (first) + done); slot.page && (run = MIN((count) - done, (1 << (pages).tier->bits) - slot.number)); slot.page = 0)

// One key-value head of one sequence, at one step.
typedef struct {
    Call *call;
    Layer *layer;
    Entry step;
    size index, number, in_sequence, lasting; // the last is its exact slots before the residual window
    Pages paged, exact;
    char *state;
} Head;

#define STATE(head, name) ((float *)((head)->state + (head)->layer->state.name))

INLINE Head head_of(Call *call, size step, size index) {
    Layer *layer = call->layer;
    size number = *work(layer, NUMBER, index), sequences = call->steps->sequences;
    return (Head){
        call, layer, call->steps->table[step * sequences + index / layer->sequence_heads % sequences],
        index, number, index % layer->sequence_heads, layer->exact.counts[number],
        {&layer->paged, layer->paged.table + layer->paged.starts[number]},
        {&layer->exact, layer->exact.table + layer->exact.starts[number]},
        layer->state.pages + layer->state.table[layer->state.starts[number]] * layer->state.bytes,
    };
}

INLINE size count_of(const Head *head) {
    return head->call->tasks & EVICTS ? *work(head->layer, COUNT, head->index) : head->layer->paged.counts[head->number];
}

// Whether the caller has finished the last of a head's parts, and now sees the work of all.
INLINE int finishes(const Head *head, int parts) {
    int *finished = work(head->layer, FINISHED, head->index);
    if (__atomic_add_fetch(finished, 1, __ATOMIC_ACQ_REL) < parts) return 0;
    *finished = 0;
    return 1;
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
INLINE size exact_through(const Head *head, int position) { return head->lasting + position - head->step.residual + 1; }
