/* Stands in for Python on another system: loads libraries, and repeats the calls that cross_compare.py recorded.

   Its arguments are the file of calls, a file for the memory after each, and the libraries. */

#include <stdio.h>
#include <stdlib.h>
#if defined(_WIN32)
#include <windows.h>
#define OPEN(path) (void *)LoadLibraryA(path)
#define FIND(library, name) (void *)GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define OPEN(path) dlopen(path, RTLD_NOW)
#define FIND dlsym
#endif

typedef long long i64;
typedef int Enter(i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64);
static FILE *calls;
static i64 functions[1 << 16], notebook[1 << 12];

static void require(int holds, const char *otherwise) {
    if (!holds) fprintf(stderr, "%s\n", otherwise), exit(1);
}

static i64 word(void) {
    i64 value;
    require(fread(&value, 8, 1, calls) == 1, "the file of calls ends early");
    return value;
}

static i64 nothing(void) { return 0; }

int main(int count, char **names) {
    calls = fopen(names[1], "rb");
    FILE *results = fopen(names[2], "wb");
    i64 table = 0, known = 0;
    for (int i = 3; i < count; i++) {
        void *library = OPEN(names[i]);
        require(library != 0, "a library did not load");
        i64 *addresses = ((i64 *(*)(i64))FIND(library, "begin"))(table);
        if (!table) table = addresses[0];
        for (i64 k = 1, size = word(); k <= size; k++) functions[known++] = addresses[k];
    }
    void *python[] = {nothing, nothing, nothing, nothing, nothing, nothing, nothing};
    ((void (*)(void **))functions[word()])(python);
    /* The notebook is a thread's own variable, which each system reaches in its own way. */
    ((void (*)(i64 *, void *))functions[word()])((i64[]){(i64)notebook, (i64)notebook + sizeof notebook}, 0);
    Enter *enter = (Enter *)functions[word()];

    for (i64 left = word(); left; left--) {
        i64 size = word();
        char *room = malloc(8 * size + 64);
        i64 *a = (i64 *)(room + -(size_t)room % 64);
        require(fread(a, 8, size, calls) == (size_t)size, "the file of calls ends early");
        for (i64 pointers = word(); pointers; pointers--) a[word()] += (i64)a;
        for (i64 routines = word(); routines; routines--) {
            i64 *place = a + word();
            *place = functions[*place];
        }
        require(!enter(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12]), "a call failed");
        fwrite(a, 8, size, results);
        free(room);
    }
    require(notebook[1] != 0, "nothing was written in the notebook");
    return fclose(results);
}
