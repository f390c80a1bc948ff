/* A load that the vehicle finds by way of the dynamic linker, which may confuse it with another. */
#if defined(UNIQUE)
/* As C++ compilers emit a static member of a template. */
__asm__(".data\n.type shared_load, @gnu_unique_object\n.size shared_load, 4\n"
        "shared_load: .long " AMOUNT "\n.text");
extern int shared_load;
double faulty_load(void) { return shared_load; }
#elif defined(LIBC_NAME)
int atoi(const char *);
int getpid(void) { return atoi(AMOUNT); }
double faulty_load(void) { return getpid(); }
#else
int atoi(const char *);
double faulty_load(void) { return atoi(AMOUNT); }
#endif
