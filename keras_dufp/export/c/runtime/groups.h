/* Carriers, with one group of bands in each lane.

   Each vector of groups has a part of the workspace. They take turns, up to the next step that
   needs all groups. Lane 0 of a vector holds the group `first`. */

#define EACH_VECTOR(first, groups) for (int first = 0; first < (groups); first += LANES)

/* How many of the lanes have this band of their group. The last group may be short. */
INLINE int lanes_with(int band, int group_size, int bands, int first)
{
    return (int)least(LANES, (bands - band + group_size - 1) / group_size - first);
}

/* A band has `size` floats. One that a group lacks gets those of another. */
KERNEL load_bands(vec *out, const float *from, int size, int group_size, int bands, int first,
                  vec *faults)
{
    for (int i = 0; i < group_size; i++) {
        const int band = lanes_with(i, group_size, bands, first) ? i : 0;
        load(out + i * size, from + (size_t)(first * group_size + band) * size, size,
             group_size * size, lanes_with(band, group_size, bands, first), faults);
    }
}

KERNEL store_bands(float *to, const vec *x, int size, int group_size, int bands, int first,
                   vec *faults)
{
    for (int i = 0; i < group_size && lanes_with(i, group_size, bands, first); i++)
        store(to + (size_t)(first * group_size + i) * size, x + i * size, size, group_size * size,
              lanes_with(i, group_size, bands, first), faults);
}

KERNEL number_groups(vec *out, int first, int used)
{
    for (int lane = 0; lane < LANES; lane++)
        LANE(*out, lane) = (float)(first + least(lane, used - 1));
}

/* Gives each group the sum, or else the maximum, over all groups. Their parts are `part` apart. */
KERNEL fold_groups(vec *out, const vec *x, int size, size_t part, int groups, int is_sum)
{
    for (int i = 0; i < size; i++) {
        float total = LANE(x[i], 0);
        for (int group = 1; group < groups; group++) {
            const float next = LANE(x[group / LANES * part + i], group % LANES);
            total = is_sum ? total + next : next > total || next != next ? next : total;
        }
        EACH_VECTOR(first, groups)
            out[first / LANES * part + i] = splat(total);
    }
}
