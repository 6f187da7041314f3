// One head's eviction. It gives what `core/evict.py` does, where launching each small operation costs a CPU
// more than the attention between two evictions. Candidates are the paged tokens, and then the flushed ones.

enum { WEIGHT, NOVELTY, SALIENCE, OFFSET, PROBE, RULE = PROBE + DIM }; // a head's numbers in `Layer.rule`

typedef struct {
    int asking, oldest, sinks, newest;
} Reach;

// The lowest goes: first what is out of reach, then the unprotected token that is worth least.
INLINE int priority(float worth, int position, int expiry, Reach reach) {
    int bits = __builtin_bit_cast(int, worth + 0.0f);
    bits = MIN(bits ^ (bits >> 31 & UNLIMITED), UNLIMITED - 1); // ordered as the floats are
    int gone = (expiry <= reach.asking) | (position < reach.oldest);
    return gone ? -UNLIMITED - 1 : ((position < reach.sinks) | (position > reach.newest)) ? UNLIMITED : bits;
}

// The number that would have this index if they were sorted. Reorders them.
static size select_nth(size *numbers, size count, size index) {
    for (size low = 0, high = count - 1;;) {
        size middle = (low + high) / 2, pivot = numbers[middle], split = low;
        numbers[middle] = numbers[high];
        for (size i = low; i < high; i++) {
            size number = numbers[i];
            numbers[i] = numbers[split], numbers[split] = number;
            split += number < pivot;
        }
        numbers[high] = numbers[split], numbers[split] = pivot;
        if (split == index) return pivot;
        if (split < index) low = split + 1;
        else high = split - 1;
    }
}

// Writes the `dropped` candidates of lowest priority to `victims`, in order. On a tie the oldest goes.
static void choose(const int *restrict priorities, const int *restrict positions, int all, int dropped, int *victims, size *spare) {
    if (dropped == 1) { // these loops are vectorised
        int lowest = UNLIMITED, first = UNLIMITED, victim = 0;
        for (int i = 0; i < all; i++) lowest = MIN(lowest, priorities[i]);
        for (int i = 0; i < all; i++) {
            int tied = priorities[i] == lowest ? positions[i] : UNLIMITED;
            first = MIN(first, tied);
        }
        for (int i = 0; i < all; i++) victim |= positions[i] == first ? i : 0;
        victims[0] = victim;
        return;
    }
    for (int i = 0; i < all; i++) spare[i] = priorities[i] * (1LL << 32) + positions[i];
    size last = select_nth(spare, all, dropped - 1);
    for (int i = 0, found = 0; found < dropped; i++) {
        victims[found] = i;
        found += priorities[i] * (1LL << 32) + positions[i] <= last;
    }
}

INLINE void candidate(const Head *head, size i, vec x[2 * VECTORS]) {
    const Layer *layer = head->layer;
    if (i < count_of(head)) token_at(head, PAGED, &layer->pages, physical(head, i), layer->pages.positions[head->paged + i], x);
    else token_at(head, EXACT, &layer->exact, head->exact + layer->pinned + i - count_of(head), 0, x);
}

// As `AutoScorer.entering`.
static void earn_bonuses(const Head *head, const float *rule, float *bonuses) {
    vec *mean = (vec *)head->layer->moments + head->index * 2 * VECTORS, *variance = mean + VECTORS;
    for (int t = 0, position = head->step.flushed; position < head->step.residual; t++, position++) {
        vec x[2 * VECTORS], distance = 0, salience = 0;
        token_at(head, EXACT, &head->layer->exact, head->exact + head->layer->pinned + t, 0, x);
        float rate = 1.0f / MIN(position - FIRST_EXACT + 1, MOMENTS_SPAN);
        for (int j = 0; j < VECTORS; j++) {
            vec offset = x[j] - mean[j];
            mean[j] += offset * rate;
            variance[j] = (variance[j] + offset * offset * rate) * (1 - rate);
            offset *= 1 - rate;
            distance += offset * offset / (variance[j] + 1e-8f);
        }
        rotate(head, x, -shifted(head, position));
        for (int j = 0; j < VECTORS; j++) salience += x[j] * ((const vec *)(rule + PROBE))[j];
        bonuses[t] = sum_of(distance) * rule[NOVELTY] + MAX(0, MIN(sum_of(salience) + rule[OFFSET], 1)) * rule[SALIENCE];
    }
}

// As `AutoScorer.evicting`.
static void sum_up(const Head *head, const float *rule, const int *victims, size dropped, size evicted) {
    Layer *layer = head->layer;
    vec sums[2 * VECTORS] = {}, x[2 * VECTORS], *means = (vec *)layer->summary + head->index * 2 * VECTORS;
    for (size v = 0; v < dropped; v++) {
        candidate(head, victims[v], x);
        for (int j = 0; j < 2 * VECTORS; j++) sums[j] += x[j];
    }
    size counted = MIN(evicted, SUMMARY_SPAN);
    float rate = 1.0f / MAX(counted, dropped), mass = counted * rule[WEIGHT];
    for (int j = 0; j < 2 * VECTORS; j++) means[j] = means[j] * (1 - rate * dropped) + sums[j] * rate;
    layer->prior[head->index] = mass > 1e-20f ? log1(mass) : HIDDEN;
    for (int which = 0; which < 2; which++) encode(EXACT, means + which * VECTORS, &layer->exact, 2 * head->exact + which);
}

// Puts a candidate in another slot of the pages.
static void move(const Head *head, size from, size slot, int position, const float *bonuses) {
    Layer *layer = head->layer;
    Slots *pages = &layer->pages;
    int paged = from < count_of(head);
    size source = paged ? head->paged + from : head->exact + layer->pinned + from - count_of(head), to = head->paged + slot;
    if (paged) copy_token(pages, physical(head, slot), pages, physical(head, from));
    else compress(head, physical(head, slot), source, position);
    pages->positions[to] = position;
    pages->scores[to] = (paged ? pages : &layer->exact)->scores[source];
    for (const Note *note = layer->notes; note < layer->notes + layer->note_count; note++)
        if (paged || note->exact) copy(note->paged, to, paged ? note->paged : note->exact, source, note->bytes);
    if (!paged && layer->rule) pages->bonus[to] = bonuses[from - count_of(head)];
}

static void rank(const Head *head, Reach reach, const float *bonuses, int *restrict priorities, int *restrict positions) {
    const Call *call = head->call;
    const Slots *pages = &head->layer->pages, *exact = &head->layer->exact;
    int count = count_of(head), flushed = head->step.residual - head->step.flushed;
    const float *given = call->worth ? call->worth + head->index * call->worth_all : 0;
    const float *worth = given ? given : pages->scores + head->paged, *bonus = bonuses ? pages->bonus + head->paged : 0;
    const int *held = pages->positions + head->paged, *expiry = pages->expiry ? pages->expiry + head->paged : 0;
    for (int i = 0; i < count; i++)
        priorities[i] = priority(worth[i] + (bonus ? bonus[i] : 0), positions[i] = held[i], expiry ? expiry[i] : UNLIMITED, reach);
    size first = head->exact + head->layer->pinned;
    worth = given ? given + call->worth_paged : exact->scores + first, expiry = expiry ? exact->expiry + first : 0;
    for (int t = 0; t < flushed; t++) {
        int position = positions[count + t] = head->step.flushed + t;
        priorities[count + t] = priority(worth[t] + (bonuses ? bonuses[t] : 0), position, expiry ? expiry[t] : UNLIMITED, reach);
    }
}

// `scratch` has room for six floats a candidate.
static void evict(const Head *head, float *scratch) {
    const Layer *layer = head->layer;
    const Entry *step = &head->step;
    const int *limits = layer->limits + step->stage * 3 * layer->sequence_heads + head->in_sequence;
    const float *rule = layer->rule ? layer->rule + head->in_sequence * RULE : 0;
    size count = count_of(head), all = count + step->residual - step->flushed, kept = MIN(all, limits[0]), dropped = all - kept;
    int *priorities = (int *)scratch + 2 * all, *positions = priorities + all, *victims = positions + all;
    float *bonuses = rule ? (float *)victims + all : 0;
    if (rule) earn_bonuses(head, rule, bonuses);
    if (dropped) {
        int newest = step->asking - 1 - limits[layer->sequence_heads], sinks = limits[2 * layer->sequence_heads];
        rank(head, (Reach){step->asking, oldest_seen(layer, step->asking), sinks, newest}, bonuses, priorities, positions);
        choose(priorities, positions, all, dropped, victims, (size *)scratch);
    }
    size evicted = step->residual - FIRST_EXACT - kept;
    if (rule && !layer->window && !layer->chunk && evicted > 0) sum_up(head, rule, victims, dropped, evicted);

    // What stays beyond the first `kept` slots takes the victims' among those, and then unused ones.
    size holes = 0, unused = count;
    while (holes < dropped && victims[holes] < MIN(kept, count)) holes++;
    for (size from = MIN(kept, count), hole = 0, next = holes; from < all; from++) {
        if (next < dropped && victims[next] == from) next++;
        else move(head, from, hole < holes ? victims[hole++] : unused++, from < count ? positions[from] : step->flushed + from - count, bonuses);
    }
    *work(layer, COUNT, head->index) = kept;
    for (size slot = 0; all > count && slot < layer->exact_slots; slot++) layer->exact.scores[head->exact + slot] = 0;
    for (size slot = layer->pinned; all > count && layer->exact.expiry && slot < layer->exact_slots; slot++)
        layer->exact.expiry[head->exact + slot] = UNLIMITED;
}
